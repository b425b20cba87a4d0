# Runs in the guest's root, which is also at /mnt without its mounts. Packs it into /srv/disk.
set -eu

# alice is unconfined, as Debian's users are by default, and carol is confined.
for user in alice carol; do useradd --create-home --shell /bin/bash --groups sudo $user; done
for user in root alice carol; do echo $user:secret; done | chpasswd --crypt-method SHA512
echo carol:staff_u:s0 | tee -a /etc/selinux/default/seusers >/var/lib/selinux/default/active/seusers.local
echo 'Defaults timestamp_timeout=0, passwd_tries=1, !lecture' >/etc/sudoers.d/tests
echo 'LOGIN_TIMEOUT 600' >>/etc/login.defs
echo 'LoginGraceTime 600' >/etc/ssh/sshd_config.d/tests.conf
echo '/dev/vda / ext4 defaults 0 0' >/etc/fstab
systemctl --quiet enable serial-getty@ttyS0 serial-getty@ttyS1
systemctl --quiet disable postgresql
rm -f /etc/systemd/system/timers.target.wants/* /.autorelabel

echo "Installing tfa where SELinux has a policy but no tools"
mv /usr/sbin/semodule /usr/sbin/semodule.hidden
dpkg --install /opt/tests/tfa_*.deb >/srv/install.log 2>&1 || { cat /srv/install.log; exit 1; }
mv /usr/sbin/semodule.hidden /usr/sbin/semodule

# A package that was built with the policy's headers has this file. The guest is slow to compile it.
cd /usr/share/tfa/selinux
if [ ! -f tfa.pp ]; then
	make -s -f /usr/share/selinux/devel/Makefile tfa.pp
	rm -r tmp
fi

echo "Labelling and packing the disk"
setfiles -m -F -r /mnt /etc/selinux/default/contexts/files/file_contexts /mnt
mke2fs -q -t ext4 -d /mnt /srv/disk 2G
