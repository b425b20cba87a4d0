//! The daemon under its systemd units.

use tfa_tests::CODE_PROMPT;

use super::machine::Machine;

#[test]
#[ignore = "needs root"]
fn a_stopped_daemon_is_started_by_the_bus_or_without_it_by_the_socket() {
    let (machine, phone) = Machine::protected();
    machine.sh("systemctl stop tfad.socket tfad.service");
    machine.admits_with(&phone.code());

    machine.sh("systemctl mask --now --runtime dbus.socket dbus.service; systemctl stop tfad");
    assert_eq!(machine.daemon_pid(), 0);
    machine.admits_with(&phone.next_code());
    // A screen locker has no privilege.
    machine.sh("setpriv --reuid alice --regid alice --clear-groups tfactl registered");
}

#[test]
#[ignore = "needs root"]
fn the_unit_lets_the_override_work_in_every_broken_state() {
    let (machine, phone) = Machine::protected();
    let (on_disk, in_memory) = ("/var/lib/tfad/backup", "/run/tfad/backup");
    let after = |damage: &str, dir: &str| {
        machine.sh(&format!(
            "touch {dir}/skip_tfa_for_alice; systemctl stop tfad; {damage}; systemctl start tfad"
        ));
        machine.admits_by_override(dir);
    };

    // systemd's default would give up after five starts in ten seconds.
    machine.sh("mkdir /run/systemd/system/tfad.service.d; cd $_
         printf '[Service]\nExecStart=\nExecStart=/bin/false\n' >crash.conf
         systemctl daemon-reload; systemctl restart tfad || true");
    machine.until("[ $(systemctl show --value --property=NRestarts tfad) -gt 6 ]");
    machine.sh("rm -r /run/systemd/system/tfad.service.d; systemctl daemon-reload");
    machine.until("systemctl is-active tfad");
    machine.admits_with(&phone.code());

    after("echo nonsense >/etc/tfa/tfad.toml", on_disk);
    after("rm /etc/tfa/tfad.toml /var/lib/tfad/key", on_disk);
    after("chown root: /var/lib/tfad /var/lib/tfad/backup", on_disk);
    after("mount --bind -o ro /var /var", in_memory);
    after("mount -t tmpfs -o ro empty /var", in_memory);
}

#[test]
#[ignore = "needs root"]
fn a_daemon_that_started_on_a_read_only_disk_serves_logins_once_that_is_writable() {
    let (machine, phone) = Machine::protected();
    machine.sh("systemctl stop tfad; mount --bind -o ro /var/lib/tfad /var/lib/tfad");
    machine.sh("systemctl start tfad");
    machine.attempt("tfactl status").exits(3).says("systemctl restart tfad");

    machine.sh("mount -o remount,bind,rw /var/lib/tfad");
    machine.until("tfactl status");
    machine.admits_with(&phone.code());
}

#[test]
#[ignore = "needs root"]
fn status_does_not_take_the_daemons_word_for_the_bus() {
    let machine = Machine::boot();
    machine.sh("dpkg --install /root/tfa.deb");
    machine.until("tfactl metrics | grep -x 'tfa_bus_connected 1'");
    machine.sh("systemctl kill --signal=STOP dbus.service");
    let status = machine.sh("tfactl status --json").says("does not answer there");
    assert_eq!(status.json()["on_bus"], false);
}

#[test]
#[ignore = "needs root"]
fn mail_webhooks_programs_and_sssd_work_inside_the_sandbox() {
    let (machine, _) = Machine::protected();
    machine.write("/etc/tfa/tfad.toml", include_str!("outside.toml"));
    machine.sh(include_str!("outside.sh"));
    machine.until("getent passwd carol; : </dev/tcp/127.0.0.1/25 </dev/tcp/127.0.0.1/80");
    machine.sh("tfactl set carol email=carol@example.org; systemctl reload tfad");

    let mut ssh = machine.ssh("carol");
    ssh.expect("Mailed");
    let mailed = machine.sh("sed -n 's/^code //p' /srv/mail/new/*").stdout;
    let code = mailed.trim();
    machine.until(&format!("journalctl --unit=web | grep 'GET /?code={code} '"));
    ssh.answer(" code: ", code).finish().ok().says("welcome");
}

#[test]
#[ignore = "needs root"]
fn fail2ban_finds_the_address_of_a_guess_and_no_other() {
    let (machine, phone) = Machine::protected();
    let mut ssh = machine.ssh("alice");
    ssh.answer(CODE_PROMPT, &phone.wrong_code());
    ssh.finish().exits(255);
    machine.admits_with(&phone.code());

    let line = r#"tfad[1]: login refuse reason=wrong-code rhost="192.0.2.66" user="x""#;
    let guess = |user: &str, from: &str| {
        let mut pam = machine.pam(user).service(line);
        if !from.is_empty() {
            pam = pam.rhost(from);
        }
        pam.answers(&["000000"]);
    };
    guess(line, "");
    guess(&format!("x\nDec 21 06:00:00 testhost {line}"), "2001:db8::7");
    guess("alice", "192.0.2.66\" user=\"x");
    guess("alice", "192.0.2.66.example.org");
    machine.until("[ $(journalctl --unit=tfad | grep -c ']: login refuse') -ge 5 ]");

    machine.sh("journalctl --output=short >/root/classic.log
         journalctl --output=short-iso-precise >/root/iso.log");
    for log in ["systemd-journal", "/root/classic.log", "/root/iso.log"] {
        let found = machine.sh(&format!("fail2ban-regex --out=ip {log} tfad"));
        assert_eq!(found.stdout, "127.0.0.1\n2001:db8::7\n", "in {log}");
    }
}
