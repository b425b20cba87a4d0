//! The commands that doctor advises are safe for root to paste.

use tfa_tests::Host;

/// Runs every command that doctor advises about permissions.
fn follow_advice(host: &Host) -> usize {
    let report = host.sh("tfactl doctor --json").json();
    let findings = report["findings"].as_array().unwrap().iter();
    let findings: Vec<_> = findings.filter(|it| it["check"] == "permissions").collect();
    for finding in &findings {
        if let Some(command) = finding["fix"].as_str().unwrap().strip_prefix("Run: ") {
            host.sh(command).ok();
        }
    }
    findings.len()
}

#[test]
#[ignore = "needs root"]
fn doctors_advice_changes_nothing_through_a_link_in_the_daemons_directories() {
    let host = Host::builder().start();
    host.sh(
        "mkdir -p /srv/roots; touch /srv/roots/file; install -o tfad -m 644 /dev/null /srv/open",
    )
    .ok();
    let owners = || host.sh("stat -c '%U %a' /srv/roots /srv/roots/file /srv/open").ok().stdout;
    let before = owners();
    for (link, target) in [
        ("/run/tfad/backup", "/srv/roots"),
        ("/var/lib/tfad/backup", "/srv/roots"),
        ("/var/lib/tfad/key", "/srv/roots/file"),
        ("/var/lib/tfad/key", "/srv/open"),
    ] {
        host.sh(&format!("mv {link} {link}.real; ln -s {target} {link}")).ok();
        host.sh("tfactl doctor").exits(1).says(&format!("{link} is a link"));
        assert_eq!(follow_advice(&host), 1);
        assert_eq!(owners(), before, "{link}");
        host.sh(&format!("rm {link}; mv {link}.real {link}")).ok();
    }
}

#[test]
#[ignore = "needs root"]
fn doctors_advice_fixes_owners_and_modes_also_behind_a_link_of_roots() {
    let host = Host::builder().config("").start();
    host.sh("cd /etc/tfa; mv tfad.toml 'real one.toml'; ln -s 'real one.toml' tfad.toml
         chown alice tfad.toml; chmod 666 tfad.toml
         chmod 644 /var/lib/tfad/key; chown alice /run/tfad/backup")
        .ok();
    assert_eq!(follow_advice(&host), 3);
    assert_eq!(follow_advice(&host), 0);
}
