//! Cockpit's login, over HTTP as its page does it. Its stock stack goes on after a wrong password.

use tfa_tests::PASSWORD;

/// `log_in PASSWORD CODE` prints each prompt that follows the password, and then the HTTP status.
const LOG_IN: &str = r#"
    send() { curl -sS -o /dev/null -D - "$@" http://127.0.0.1:9090/cockpit/login | tr -d '\r'; }
    log_in() {
        reply=$(send --user "alice:$1")
        # A reply of success repeats the last challenge.
        while [[ $reply = 'HTTP/1.1 401'* ]] && read -r _ _ id prompt < <(grep X-Conversation <<<"$reply"); do
            base64 -d <<<"$prompt"
            reply=$(send -H "Authorization: X-Conversation $id $(printf %s "$2" | base64)")
        done
        head -n 1 <<<"$reply" | cut -d ' ' -f 2
    }"#;

#[test]
#[ignore = "needs root"]
fn a_strangers_wrong_passwords_do_not_make_the_owner_wait() {
    let Some(machine) = super::boot() else { return };
    machine.sh("dpkg --install /root/tfa.deb");
    let phone = machine.enroll("alice");
    machine.sh("tfactl protect cockpit --yes");
    let run = |script: String| machine.sh(&format!("{LOG_IN}\n{script}")).stdout;
    let failures = || machine.sh("tfactl list alice --json").json()["failures"].clone();
    let (right, wrong) = (phone.code(), phone.wrong_code());

    // More than the throttle allows. They overlap, since PAM pauses after each.
    let tries = run(format!("for _ in $(seq 7); do log_in guess {wrong} & done; wait"));
    assert_eq!(tries.matches("401\n").count(), 7, "{tries}");
    assert!(run(format!("log_in guess {right}")).ends_with("401\n"));
    assert_eq!(failures(), 0);

    assert_eq!(run(format!("log_in {PASSWORD} {wrong}")), "Verification code: 401\n");
    assert_eq!(failures(), 1);
    assert!(run(format!("log_in {PASSWORD} {right}")).ends_with("Verification code: 200\n"));
}
