#!/bin/sh
# bootstrap.sh ROOT SUITE [PACKAGE...]: builds a fresh Debian there from this machine's mirror,
# unless it exists. The exit status is 77 if the mirror lacks the suite.
set -eu
root=$1 suite=$2
shift 2

# A root holds setuid programs that get no updates, so only root may reach it.
install -d -m 700 "${root%/*}"
exec 9>"$root.lock"
flock 9
[ ! -d "$root" ] || exit 0

mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' \
	"Release: $(. /etc/os-release && echo "$VERSION_CODENAME")" | grep -m 1 '/debian/$' ||
	echo http://deb.debian.org/debian/)
rm -rf --one-file-system "$root.partial"
if ! said=$(/usr/lib/apt/apt-helper download-file "${mirror}dists/$suite/InRelease" "$root.partial" 2>&1); then
	echo "$said" >&2
	case $said in *' 404 '*) exit 77 ;; *) exit 1 ;; esac
fi
rm "$root.partial"

# mmdebstrap does not read this machine's apt settings, and a mirror of snapshots needs this one.
check_expiry=true
eval "$(apt-config shell check_expiry Acquire::Check-Valid-Until/b)"

server=systemd-sysv,dbus,passwd,libpam-systemd,openssh-server,openssh-client
unshare --mount mmdebstrap --quiet --variant=apt --include="$server $*" \
	--aptopt="Acquire::Check-Valid-Until $check_expiry" --dpkgopt=force-unsafe-io \
	--customize-hook='rm -f "$1"/etc/systemd/system/*.wants/fail2ban* "$1"/etc/systemd/system/*.wants/sssd*' \
	--customize-hook='chroot "$1" pam-auth-update --disable sss' \
	--customize-hook='echo "127.0.0.1 localhost testhost" >"$1/etc/hosts"' \
	--customize-hook='echo testhost >"$1/etc/hostname"' \
	--customize-hook='echo "* $(cat "$1/etc/ssh/ssh_host_ed25519_key.pub")" >"$1/etc/ssh/ssh_known_hosts"' \
	"$suite" "$root.partial" "deb $mirror $suite main" 9>&-
mv "$root.partial" "$root"
