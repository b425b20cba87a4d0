//! Installing, upgrading and removing.

use std::fs;

use tfa_tests::product;

use super::machine::Machine;
use super::script;

const LOGIN_FILES: &str = "find /etc/pam.d /etc/ssh -type f | sort | xargs sha256sum";

#[test]
#[ignore = "needs root"]
fn the_deb_takes_a_fresh_debian_to_a_protected_sshd_and_back() {
    let machine = Machine::boot();
    let stock = machine.sh(LOGIN_FILES).stdout;
    (machine.sh("apt-get install --yes /root/tfa.deb")).says("no login has changed");
    assert_eq!(machine.sh(LOGIN_FILES).stdout, stock);
    machine.admits_by_password();

    let phone = machine.enroll("alice");
    machine.protect_sshd();
    machine.admits_with(&phone.code());

    let killed = machine.daemon_pid();
    machine.sh(&format!("kill -KILL {killed}"));
    machine.admits_with(&phone.next_code());

    machine.reboot();
    machine.sh("systemctl is-active tfad.service");
    machine.sh("umask 077; touch /var/lib/tfad/backup/skip_tfa_for_alice");
    machine.admits_by_override("/var/lib/tfad/backup");

    let old = machine.daemon_pid();
    machine.sh("dpkg-deb --raw-extract /root/tfa.deb /root/newer
         sed -i 's/^Version: .*/&+1/' /root/newer/DEBIAN/control
         dpkg-deb -Znone --build /root/newer
         apt-get install --yes /root/newer.deb");
    assert!(![0, old].contains(&machine.daemon_pid()));
    machine.admits_with(&phone.recovery_codes[0]);

    let purge = machine.sh("apt-get purge --yes tfa 2>&1");
    assert!(!purge.stdout.contains("dpkg: warning"), "{purge}");
    purge.says("stay in /var/lib/tfad");
    assert_eq!(machine.sh(LOGIN_FILES).stdout, stock);
    machine.await_sshd();
    machine.admits_by_password();
    machine.attempt("systemctl is-active tfad.service tfad.socket").says("inactive\ninactive");

    machine.sh("dpkg --install /root/tfa.deb; tfactl registered alice");
}

#[test]
#[ignore = "needs root"]
fn the_package_stays_while_a_stack_names_the_module() {
    let machine = Machine::boot();
    let stock = machine.sh(LOGIN_FILES).stdout;
    machine.sh("dpkg --install /root/tfa.deb
         pam-auth-update --enable tfa
         echo 'KbdInteractiveAuthentication yes' >/etc/ssh/sshd_config.d/ask.conf
         systemctl restart ssh
         echo 'auth required pam_tfa.so' >/etc/pam.d/by-hand");
    let phone = machine.enroll("alice");

    machine.sh("sed -i '/pam_tfa/s/$/ nullok/' /etc/pam.d/common-auth
         echo 'auth requisite pam_unix.so' >/etc/pam.d/app
         tfactl protect app --yes");
    let protected = machine.sh(LOGIN_FILES).stdout;

    let refusal = machine.attempt("dpkg --remove tfa").exits(1);
    refusal.says("by-hand").says("tfa stays installed");
    assert_eq!(machine.sh(LOGIN_FILES).stdout, protected);
    machine.admits_with(&phone.code());

    machine.sh(
        "rm /etc/pam.d/by-hand /etc/pam.d/app /etc/ssh/sshd_config.d/ask.conf; dpkg --remove tfa",
    );
    assert_eq!(machine.sh(LOGIN_FILES).stdout, stock);
    machine.admits_by_password();
}

#[test]
#[ignore = "needs root"]
fn make_install_under_usr_local_gives_a_working_service_and_uninstall_takes_it_away() {
    let machine = Machine::boot();
    let archive = tempfile::NamedTempFile::new().unwrap();
    let pack = r#"tar -cf "$1" Makefile Cargo.toml packaging -C "$2" tfad tfactl libpam_tfa.so"#;
    script(pack, &[archive.path(), product::dir()]).ok();
    machine.write("/root/built.tar", fs::read(archive).unwrap());
    machine.sh("mkdir -p /src/target; cd /src; tar -xf /root/built.tar; ln -s .. target/release");
    let files = "find /usr /etc/pam.d /etc/ssh /etc/fail2ban /etc/systemd ! -type d | sort";
    let before = machine.sh(files).stdout;

    let start = "systemctl enable --now tfad";
    (machine.sh("umask 077; make -C /src install PREFIX=/usr/local")).says(start);
    assert_eq!(machine.daemon_pid(), 0);
    machine.sh(start);
    machine.until("tfactl status --bus /run/dbus/system_bus_socket");
    let phone = machine.enroll("alice");
    machine.protect_sshd();
    machine.admits_with(&phone.code());

    machine.sh("make -C /src uninstall PREFIX=/usr/local");
    assert!(machine.sh(files).stdout == before, "files are left behind");
    machine.await_sshd();
    machine.admits_by_password();
}
