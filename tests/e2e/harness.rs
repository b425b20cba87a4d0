//! The harness itself: other tests are only as good as what it reports.

use std::fs;
use std::path::Path;

use tfa_tests::{Device, Host, PASSWORD, Rig, Status, wait_until};

#[test]
fn the_driver_reports_a_modules_own_status() {
    let rig = Rig::builder().build();
    for (word, status) in [("ignore", Status::Ignore), ("auth_err", Status::AuthErr)] {
        let stack = format!("auth [default=ok] pam_debug.so auth={word}");
        assert_eq!(rig.pam("alice").stack(&stack).answers(&[]).status, status);
    }
}

#[test]
fn the_stand_in_for_a_password_admits_only_the_password() {
    let rig = Rig::builder().build();
    let login = |password| rig.pam("alice").stack("auth required {password}").answers(&[password]);
    assert_eq!(login(PASSWORD).status, Status::Success);
    assert_ne!(login(&format!("{PASSWORD}1")).status, Status::Success);
}

#[test]
fn a_device_computes_the_codes_of_rfc_6238() {
    let device =
        Device::from_uri("otpauth://totp/x?secret=GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ&digits=8");
    assert_eq!(device.code_at(59), "94287082");
}

#[test]
#[ignore = "needs root"]
fn a_throwaway_host_takes_passwords_and_leaves_nothing_behind() {
    let passwd = fs::read("/etc/passwd").unwrap();
    let host = Host::builder().build();
    host.start_bus();
    host.start_sshd();

    let mut ssh = host.ssh("alice@localhost 'echo I am $USER'");
    ssh.answer("password: ", PASSWORD);
    ssh.finish().ok().says("I am alice");
    let mut console = host.console("bob");
    console.answer("Password: ", PASSWORD).expect("$ ");
    console.send_line("tty; exit").finish().ok().says("/dev/tty1");
    let mut su = host.terminal("bob", "su alice -c 'echo I am $USER'");
    su.answer("Password: ", PASSWORD).finish().ok().says("I am alice");

    let namespace = fs::read_link(host.outside("/proc/1/ns/pid")).unwrap();
    drop(host);
    let is_inside =
        |process: &Path| fs::read_link(process.join("ns/pid")).is_ok_and(|its| its == namespace);
    wait_until("the host's processes are gone", || {
        !fs::read_dir("/proc").unwrap().any(|entry| is_inside(&entry.unwrap().path()))
    });
    assert_eq!(fs::read("/etc/passwd").unwrap(), passwd);
}

#[test]
fn a_rigs_bus_can_be_killed_and_started_again() {
    let rig = Rig::builder().bus().build();
    rig.kill_bus();
    rig.start_bus();
    let outcome = rig.pam("alice").answers(&[]);
    assert_eq!(outcome.status, Status::AuthinfoUnavail);
    assert!(outcome.syslog.contains("org.tfad.Daemon1"), "{outcome:?}");
}
