//! A look-up by name reads /etc/passwd from its start, so doctor must not make one for each account.

use tfa_tests::Host;

const HANDLER: &str =
    "[[handler]]\nname = 'bots'\nwhen = { group = 'robots' }\nprepare = [{ action = 'allow' }]";

/// Adds the accounts `u{first}` to `u{last}`, and returns how many bytes doctor and tfad read.
fn bytes_read_with(host: &Host, first: u32, last: u32) -> u64 {
    let script = format!(
        r#"for i in $(seq {first} {last}); do
             echo "u$i:x:$((i + 70000)):$((i + 70000))::/:/bin/sh" >>/etc/passwd
             echo "u$i:x:$((i + 70000)):" >>/etc/group
           done
           bytes() {{ awk '/^rchar/ {{ sum += $2 }} END {{ printf "%.0f", sum }}' /proc/$$/io /proc/$(cat /run/tfad.pid)/io; }}
           before=$(bytes); tfactl doctor --json >/run/report || true; echo $(($(bytes) - before))"#
    );
    host.sh(&script).ok().stdout.trim().parse().unwrap()
}

#[test]
#[ignore = "needs root"]
fn what_doctor_reads_grows_no_faster_than_the_accounts() {
    let host = Host::builder().config(HANDLER).protect(&["sshd"]);
    let host = host.prepare(
        r"sed -i -E 's/^(passwd|group):.*/\1: files/' /etc/nsswitch.conf
          echo robots:x:69998:u7 >>/etc/group; echo keys:x:69999:u8 >>/etc/group
          printf 'Match Group keys\nAuthenticationMethods publickey\n' >>/etc/ssh/sshd_config",
    );
    let host = host.start();
    let (few, many) = (bytes_read_with(&host, 1, 250), bytes_read_with(&host, 251, 1000));
    assert!(many < 4 * few, "{few} bytes for 250 accounts, and {many} for 1,000");

    let report = super::findings(&serde_json::from_str(&host.read("/run/report")).unwrap());
    let about = |user: &str| {
        let named = report.iter().filter(|line| line.split(' ').any(|word| word == user));
        named.map(|line| line.split(' ').nth(1).unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(about("u7"), ["exempt"]);
    assert_eq!(about("u9"), ["locked-out"]);
    assert!(report.contains(&"warning locked-out sshd u8".into()), "{report:?}");
}
