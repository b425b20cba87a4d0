//! What doctor and protect make of a host with SELinux and without tfa's policy module.
//!
//! Plain files stand in for the kernel's here. `make test-selinux` asks a real policy.

use tfa_tests::Host;

const LOAD: &str = "/usr/share/tfa/selinux/module load";

/// A host on which the daemon's socket has the label that a stock policy gives it.
fn enforcing_host() -> Host {
    let host = Host::builder().start();
    host.enroll("alice");
    host.write("/usr/sbin/stat", "#!/bin/sh\nprintf system_u:object_r:var_run_t:s0\n");
    host.sh("chmod +x /usr/sbin/stat
             mount -t tmpfs tmpfs /sys/fs; mkdir /sys/fs/selinux; cd /sys/fs/selinux
             mkdir booleans; echo 1 >enforce")
        .ok();
    host
}

/// The severity and the fix of each of doctor's findings about SELinux.
fn findings(host: &Host) -> Vec<String> {
    let report = host.sh("tfactl doctor --json").json();
    let ours = report["findings"].as_array().unwrap().iter().filter(|it| it["check"] == "selinux");
    ours.map(|it| format!("{} {}", it["severity"], it["fix"])).collect()
}

#[test]
#[ignore = "needs root"]
fn protect_refuses_while_selinux_enforces_and_warns_while_it_is_permissive() {
    let host = enforcing_host();
    let found = findings(&host);
    assert!(matches!(&found[..], [it] if it.contains("problem") && it.contains(LOAD)), "{found:?}");
    let stack = host.read("/etc/pam.d/login");
    host.sh("tfactl protect login --yes").exits(3).says("since SELinux").says(LOAD);
    assert_eq!(host.read("/etc/pam.d/login"), stack);

    host.write("/sys/fs/selinux/enforce", "0");
    assert_eq!(findings(&host), [found[0].replace("problem", "warning")]);
    host.sh("tfactl protect login --yes").ok().says("once it enforces");
}

#[test]
#[ignore = "needs root"]
fn doctor_names_a_needed_boolean_once_and_is_silent_in_a_container() {
    let host = enforcing_host();
    let exec = r#"{ action = "exec", command = ["/bin/true"] }"#;
    let handler = format!("[[handler]]\nname = \"own\"\nprepare = [{exec}]\nverify = [{exec}]\n");
    host.write("/etc/tfa/tfad.toml", handler);
    host.write("/sys/fs/selinux/booleans/tfad_send_mail", "0 0");
    for (value, expected) in [("0 0", 1), ("1 1", 0)] {
        host.write("/sys/fs/selinux/booleans/tfad_exec_programs", value);
        let mut found = findings(&host);
        found.retain(|it| it.contains("setsebool"));
        assert_eq!(found.len(), expected, "{found:?}");
        assert!(found.iter().all(|it| it.contains("-P tfad_exec_programs on")), "{found:?}");
    }

    host.sh("mount -o remount,ro /sys/fs").ok();
    assert_eq!(findings(&host), [""; 0]);
}
