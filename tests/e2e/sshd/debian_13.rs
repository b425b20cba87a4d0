//! OpenSSH 10, started by systemd's socket.

use tfa_tests::Device;

use super::MINE;
use crate::packages::machine::Machine;
use crate::packages::release::Release;

#[test]
#[ignore = "needs root"]
fn a_newer_sshd_is_judged_rightly_and_follows_each_change_behind_its_socket() {
    let Some(machine) = Machine::boot_release(Release::Debian13, &[]) else { return };
    machine.sh("dpkg --install /root/tfa.deb");
    machine.sh("mkdir -p /root/.ssh; ssh-keygen -q -t ed25519 -N '' -f /root/.ssh/id_ed25519");
    let phone = machine.enroll("alice");
    assert_newer_settings_are_understood(&machine);
    assert_the_socket_and_the_sessions_survive(&machine, &phone);
}

fn assert_newer_settings_are_understood(machine: &Machine) {
    machine.sh("useradd --create-home --password hash bob
         install -D -m 644 /root/.ssh/id_ed25519.pub /home/alice/keys/laptop");
    let wildcard = "AuthorizedKeysFile keys/*\n";
    machine.write(MINE, format!("{wildcard}Match User alice\nRefuseConnection yes\n"));
    machine.attempt("tfactl protect sshd --yes").exits(3).says("nobody could log in");

    machine.write(MINE, format!("{wildcard}Match User bob\nRefuseConnection yes\n"));
    let said = machine.sh("tfactl protect sshd --with-key --yes; tfactl doctor").stdout;
    assert!(!said.contains("bob") && !said.contains("alice"), "{said}");
    machine.sh("tfactl unprotect sshd; ssh -o BatchMode=yes alice@127.0.0.1 true");
    machine.sh(&format!("rm {MINE}"));
}

fn assert_the_socket_and_the_sessions_survive(machine: &Machine, phone: &Device) {
    machine.sh("systemctl disable --now ssh.service; systemctl enable --now ssh.socket");
    let quietly = |command: &str| {
        let said = machine.sh(&format!("{command} 2>&1")).stdout;
        assert!(!said.contains("reload"), "{command}: {said}");
    };

    // No sshd runs until the first connection.
    quietly("tfactl protect sshd --yes");
    machine.admits_with(&phone.code());
    quietly("tfactl unprotect sshd");
    machine.admits_by_password();

    machine.sh("cp /root/.ssh/id_ed25519.pub /root/.ssh/authorized_keys
         systemd-run --unit=held ssh 127.0.0.1 'touch /run/held; sleep 600'");
    machine.until("ls /run/held");
    // More restarts than systemd allows in a row.
    for _ in 0..3 {
        quietly("tfactl protect sshd --yes; tfactl unprotect sshd");
    }
    machine.attempt("tfactl protect sshd --trial 1s").exits(3).says("nobody logged in");
    machine.sh("! grep -r tfa /etc/pam.d /etc/ssh/sshd_config.d");
    machine.admits_by_password();

    quietly("tfactl protect sshd --yes");
    machine.admits_with(&phone.next_code());
    quietly("dpkg --purge tfa");
    machine.admits_by_password();
    machine.sh("systemctl is-active held");
}
