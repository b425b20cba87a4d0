//! Real SSH logins on hosts in network namespaces, through two verifiers on one PostgreSQL.

use std::thread;

use tfa_tests::{CODE_PROMPT, Host, PASSWORD, Postgres, Terminal};

use super::balancer::Balancer;

const USERS: [&str; 2] = ["alice", "bob"];

/// A verifier, and the way from its loopback to the database. `key` is the fleet's, if there is one.
fn verifier(database: &Postgres, key: Option<String>) -> (Host, Balancer) {
    let host = Host::builder().build();
    let listener = host.listen();
    let url = Postgres::url_for(&[listener.local_addr().unwrap().port()]);
    let way = Balancer::at(listener, format!("127.0.0.1:{}", database.port()));
    host.write(
        "/etc/tfa/tfad.toml",
        format!("[verifier]\nlisten = '0.0.0.0:7443'\n[store]\nurl = '{url}'"),
    );
    if let Some(key) = key {
        host.write("/var/lib/tfad/key", key);
        host.sh("chown tfad: /var/lib/tfad/key; chmod 600 /var/lib/tfad/key").ok();
    }
    host.start_tfad();
    tfa_tests::wait_until("the verifier is ready", || host.sh("tfactl status").status == 0);
    (host, way)
}

/// A host with a cable to each verifier, set up by the manual's commands.
fn web_server(number: u32, verifiers: [&Host; 2]) -> Host {
    let host = Host::builder().start();
    for (at, verifier) in verifiers.into_iter().enumerate() {
        let ends = [1, 2].map(|end| format!("10.{number}.{at}.{end}"));
        verifier.connect_to(&host, &format!("cable{number}{at}"), [&ends[0], &ends[1]]);
    }
    host.write(
        "/root/token",
        verifiers[0].sh(&format!("tfactl host invite web{number}")).ok().stdout,
    );
    host.sh(&format!(
        "tfactl join 10.{number}.0.1:7443 10.{number}.1.1:7443 --token-file /root/token"
    ))
    .ok();
    host.sh("tfactl protect sshd --yes").ok();
    tfa_tests::wait_until("sshd is back", || {
        host.sh("ssh-keyscan -t ed25519 localhost").status == 0
    });
    host
}

/// Each user types the same code on both hosts at once. `meanwhile` runs when all are at the
/// prompt. Returns how often each host has admitted each user.
fn round(hosts: [&Host; 2], codes: [&str; 2], meanwhile: impl FnOnce()) -> [[bool; 2]; 2] {
    let begin = |host: &Host, user: &str| -> (Terminal, bool) {
        let mut ssh =
            host.ssh(&format!("-o NumberOfPasswordPrompts=1 {user}@localhost echo welcome"));
        ssh.answer("Password: ", PASSWORD);
        let is_asked = ssh.expect_any(&[CODE_PROMPT, "Permission denied"]) == CODE_PROMPT;
        (ssh, is_asked)
    };
    let mut logins = thread::scope(|scope| {
        let threads = USERS.map(|user| hosts.map(|host| scope.spawn(move || begin(host, user))));
        threads.map(|pair| pair.map(|thread| thread.join().unwrap()))
    });
    meanwhile();
    for (pair, code) in logins.iter_mut().zip(codes) {
        for (ssh, _) in pair.iter_mut().filter(|(_, is_asked)| *is_asked) {
            ssh.send_hidden(code);
        }
    }
    logins.map(|pair| pair.map(|(mut ssh, _)| ssh.finish().stdout.contains("welcome")))
}

#[test]
#[ignore = "needs root"]
fn logins_go_on_or_fail_cleanly_when_a_verifier_dies_and_the_network_splits() {
    let database = Postgres::start();
    let (first, _way) = verifier(&database, None);
    let (second, _other_way) = verifier(&database, Some(first.read("/var/lib/tfad/key")));
    let phones = USERS.map(|user| first.enroll(user));
    let [web1, web2] = [1, 2].map(|number| web_server(number, [&first, &second]));
    let hosts = [&web1, &web2];
    let codes = |at: usize| phones.each_ref().map(|phone| phone.recovery_codes[at].as_str());
    let assert_once_each =
        |passed: [[bool; 2]; 2]| assert!(passed.iter().all(|[a, b]| a != b), "{passed:?}");

    let findings = web1.sh("tfactl doctor --json").json()["findings"].to_string();
    assert!(!findings.contains("alice") && !findings.contains("\"daemon\""), "{findings}");
    web1.add_user("carol");
    web1.sh("tfactl doctor").exits(1).says("carol").says("invited on the verifier");
    first.add_user("carol");
    first.sh("tfactl invite carol").ok().says("no joined host may register");
    assert_once_each(round(hosts, codes(0), || {}));

    // The logins that the first verifier had begun fail, and their codes are still good.
    assert_eq!(round(hosts, codes(1), || first.stop_service("tfad", "KILL")), [[false; 2]; 2]);
    assert_once_each(round(hosts, codes(1), || {}));

    second.sh("ip link set cable21 down").ok();
    assert_eq!(round(hosts, codes(2), || {}), [[true, false]; 2]);
    web2.expect_log("login unavailable");
    web2.sh("tfactl doctor").exits(1).says("no verifier can be reached");

    // Each host now reaches another verifier.
    first.start_tfad();
    first.sh("ip link set cable10 down").ok();
    assert_eq!(round(hosts, codes(2), || {}), [[false; 2]; 2]);
    assert_once_each(round(hosts, codes(3), || {}));
    assert_eq!(second.sh("tfactl log").ok().stdout.matches("login pass").count(), 8);
}
