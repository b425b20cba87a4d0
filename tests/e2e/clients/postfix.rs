//! Codes by mail, through a strict Postfix on loopback.

const STRICT: &str = "
    postconf -e inet_interfaces=loopback-only mydestination=example.org home_mailbox=Maildir/ \
        smtputf8_enable=no smtpd_helo_required=yes \
        smtpd_helo_restrictions=reject_non_fqdn_helo_hostname
    systemctl restart postfix";

const CONFIG: &str = r#"
    smtp = { host = "127.0.0.1", tls = "none", from = "Anmeldung für dich <login@example.org>" }

    [[handler]]
    name = "mail"
    prepare = [
      { action = "generate", field = "code" },
      { action = "email", to = "{account.email}", subject = "Grüße", body = "Grüße\ncode {storage.code}" },
      { action = "ask", message = "Mailed code: " },
    ]
    verify = [{ action = "compare", field = "code" }]"#;

#[test]
#[ignore = "needs root"]
fn a_postfix_that_wants_a_full_host_name_and_lacks_smtputf8_delivers_the_code() {
    let Some(machine) = super::boot() else { return };
    machine.sh(STRICT);
    machine.until(": </dev/tcp/127.0.0.1/25");
    // The URL's path is the name in EHLO: this server does refuse the machine's own.
    let by_short_name = "curl -sS smtp://127.0.0.1/$(uname -n) -T /etc/hostname \
        --mail-from login@example.org --mail-rcpt alice@example.org 2>&1";
    machine.attempt(by_short_name).says("504");

    machine.sh("dpkg --install /root/tfa.deb; tfactl set alice email=alice@example.org");
    machine.write("/etc/tfa/tfad.toml", CONFIG);
    machine.sh("tfactl reload");
    machine.protect_sshd();

    let mut ssh = machine.ssh("alice");
    ssh.expect("Mailed");
    machine.until("ls /home/alice/Maildir/new/*");
    let read = "import email, sys; sys.stdout.buffer.write(email.message_from_file(sys.stdin).get_payload(decode=True))";
    let body = machine.sh(&format!("python3 -c '{read}' </home/alice/Maildir/new/*")).says("Grüße");
    let code = body.stdout.split_whitespace().last().unwrap();
    ssh.answer(" code: ", code).finish().ok().says("welcome");

    machine.sh("tfactl set alice email=älice@example.org");
    machine.ssh("alice").finish().exits(255);
    machine.sh("tfactl log alice").says("SMTPUTF8");
}
