//! The commands of docs/troubleshooting.md, on an installed system.

use tfa_tests::{Device, Host, PASSWORD, Status, unix_time};

fn admits(host: &Host, user: &str, code: &str) -> bool {
    host.pam(user).answers(&[code]).status == Status::Success
}

#[test]
#[ignore = "needs root"]
fn a_lost_phone_a_wrong_clock_and_a_renamed_account_are_mended() {
    let host = Host::builder().start();
    let lost = host.enroll("alice");
    assert!(admits(&host, "alice", &lost.recovery_codes[0]));
    host.sh("tfactl disable alice --device phone").ok();
    let enrolled = host.sh("tfactl enroll alice --name new-phone --no-confirm --json");
    let phone = Device::from_json(&enrolled.ok().json());
    host.sh("tfactl remove alice --device phone; tfactl recovery alice").ok();
    assert!(!admits(&host, "alice", &lost.code()));
    assert!(!admits(&host, "alice", &lost.recovery_codes[1]));

    let ahead = phone.codes_from(unix_time() + 3600, 3);
    assert!(!admits(&host, "alice", &ahead[0]));
    host.sh("tfactl log alice").says("ahead of this host's");
    host.sh(&format!("tfactl resync alice --device new-phone {} {}", ahead[0], ahead[1])).ok();

    host.sh("usermod -l alicia alice; tfactl rename alice alicia").ok();
    assert!(admits(&host, "alicia", &ahead[2]));
}

#[test]
#[ignore = "needs root"]
fn a_key_can_be_put_back_and_a_registry_restored_or_started_anew() {
    let host = Host::builder().start();
    let phone = host.enroll("alice");
    let while_stopped = |script: &str| {
        host.stop_service("tfad", "TERM");
        host.sh(&format!("cd /var/lib/tfad; {script}")).ok();
        host.start_tfad();
    };
    while_stopped("mv key /root");
    host.sh("tfactl status").exits(3);
    host.sh("install -o tfad -m 600 /root/key /var/lib/tfad/key").ok();
    assert!(admits(&host, "alice", &phone.code()));

    let passphrase = "--passphrase-file /root/passphrase";
    host.write("/root/passphrase", "a long passphrase\n");
    host.sh(&format!("tfactl backup /root/tfa.age {passphrase}")).ok();
    while_stopped("rm key");
    host.sh(&format!("tfactl restore /root/tfa.age --key-lost {passphrase}")).ok();
    assert!(admits(&host, "alice", &phone.next_code()));

    while_stopped("mv registry.db* /root");
    host.sh("tfactl init").ok();
    assert!(admits(&host, "alice", &host.enroll("alice").code()));

    while_stopped("mv key registry.db* /root");
    assert!(admits(&host, "alice", &host.enroll("alice").code()));
}

#[test]
#[ignore = "needs root"]
fn without_a_daemon_unprotect_gives_password_logins_back() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.sh("tfactl protect su --yes").ok();
    host.stop_service("tfad", "KILL");
    let su = || host.terminal("bob", "su alice -c true").answer("Password: ", PASSWORD).finish();
    su().exits(1);
    host.expect_log("cannot reach tfad");

    // As from a rescue system: a chroot with nothing mounted in it.
    host.sh("mount --rbind / /mnt; umount -R /mnt/run /mnt/proc /mnt/dev").ok();
    // The /run that this uncovers is the real machine's.
    host.sh("mount -t tmpfs empty /mnt/run").ok();
    host.sh("chroot /mnt tfactl unprotect --all").ok();
    su().ok();
}
