//! The `webhook` action, against a gateway on loopback.

use serde_json::json;
use tfa_tests::{Host, Rig, Status};

use super::servers::{Authority, Server, closed_port};
use super::{AWKWARD, assert_fails, handler, is_exempt, reconfigure, set};

const ASK: &str = "{ action = 'ask', message = 'Code: ' }";

fn webhook(url: &str, more: &str) -> String {
    format!("{{ action = 'webhook', url = '{url}', {more} }}")
}

/// Exempts the login if the call succeeds.
fn call_then_allow(url: &str, more: &str) -> String {
    handler(&(webhook(url, more) + ", { action = 'allow' }"), "")
}

fn url(server: &Server, rest: &str) -> String {
    format!("http://{}/{rest}", server.address())
}

#[test]
fn line_breaks_and_quotes_stay_text_in_a_url_a_header_a_form_and_json() {
    let server = Server::web();
    let url = url(&server, "u/{response}/x?a={ruser}&b={account.note}");
    let verify = [
        "method = 'GET', headers = { X-Answer = '<{response}>' }",
        "method = 'PUT', form = { 'a b' = '{response}', z = '{ruser}' }",
        "json = { a = ['{response}', 1, 0.5, true], o = { b = '{ruser}' } }, \
         expect = { status = 201 }",
    ];
    let verify = verify.map(|more| webhook(&url, more)).join(",");
    let rig = Rig::with_config(&handler(ASK, &verify));
    let note = "\"&c=1#/../";
    set(&rig, "alice", &format!("note={note}"));
    let outcome = rig.pam("alice").ruser(AWKWARD).answers(&[AWKWARD]);
    assert_eq!(outcome.status, Status::Success);

    let [get, put, post] = server.received().try_into().unwrap();
    for (request, method) in [(&get, "GET"), (&put, "PUT"), (&post, "POST")] {
        assert_eq!(request["method"], method);
        assert_eq!(request["path"], json!(["u", AWKWARD, "x"]));
        assert_eq!(request["query"], json!({ "a": AWKWARD, "b": note }));
    }
    let header = "<a\"b'c\\ &d=%41+?#{user} %C3%A9%0D%0AX-Injected: 1%0A.%0A$(false)>";
    assert_eq!(get["headers"]["x-answer"], header);
    assert_eq!(get["headers"].get("x-injected"), None);
    assert_eq!(put["form"], json!({ "a b": AWKWARD, "z": AWKWARD }));
    let expected = json!({ "a": [AWKWARD, 1, 0.5, true], "o": { "b": AWKWARD } });
    assert_eq!(post["json"], expected);
}

#[test]
fn an_answer_cannot_lead_to_another_path() {
    let server = Server::web();
    let check = webhook(&url(&server, "codes/{response}"), "expect.status = 201");
    let rig = Rig::with_config(&handler(ASK, &check));
    for answer in ["..", ".", "../health", "a/b", ""] {
        assert_eq!(rig.login("alice", answer), Status::AuthErr, "{answer}");
    }
    rig.expect_log("a value would change the path");
    assert!(server.received().is_empty());
}

#[test]
fn a_check_passes_only_on_the_expected_reply() {
    let server = Server::web();
    let rig = Rig::new();
    let url = url(&server, "reply/{ruser}?body={response}");
    let judge = |expect: &str, replies: &[(&str, &str, bool)]| {
        let config = handler(ASK, &webhook(&url, expect));
        reconfigure(
            &rig,
            &format!("throttle.free_attempts = 99\nthrottle.sends_per_hour = 99\n{config}"),
        );
        for &(status, body, passes) in replies {
            let outcome = rig.pam("alice").ruser(status).answers(&[body]);
            let verdict = if passes { Status::Success } else { Status::AuthErr };
            assert_eq!(outcome.status, verdict, "{expect}: {status} {body}");
        }
    };
    judge("expect.status = 200", &[("200", "-", true), ("202", "-", false), ("403", "-", false)]);
    judge(
        "expect.body = 'OK {user}'",
        &[("200", "OK alice\n", true), ("200", "NOT OK alice", false), ("404", "OK alice", false)],
    );
    judge(
        "expect.json = { ok = true }",
        &[
            ("201", r#"{"id": 1, "ok": true}"#, true),
            ("200", r#"{"ok": "true"}"#, false),
            ("200", "{}", false),
            ("200", "ok", false),
            ("302", r#"{"ok": true}"#, false),
            ("500", r#"{"ok": true}"#, false),
        ],
    );
}

#[test]
fn a_gateway_that_fails_hangs_or_floods_refuses_the_login_and_the_log_keeps_no_secret() {
    let server = Server::web();
    let rig = Rig::new();
    rig.write("key", "the-key\n");
    let fails = |address: &str, path: &str, timeout: &str, cause: &str| {
        let url = format!("http://{address}/{path}?key={{credentials}}&a={{response}}");
        let more = format!("credentials_file = '{{dir}}/key', timeout = '{timeout}'");
        let check = webhook(&url, &(more + ", expect.status = 200"));
        reconfigure(&rig, &handler(ASK, &check));
        rig.tfactl(&["unlock", "alice"]).ok();
        assert_fails(&rig, rig.pam("alice"), "webhook", cause);
    };
    let late = "did not finish within 700ms";
    for (path, timeout, cause) in [
        ("reply/500", "60s", "answered 500"),
        ("reply/307", "60s", "redirects are not followed"),
        ("flood", "60s", "larger than 64 KiB"),
        ("flood-header", "60s", "larger than 64 KiB"),
        ("junk", "60s", "no valid HTTP reply"),
        ("hang-up", "60s", "cannot talk to"),
        ("hang", "700ms", late),
        ("drip-header", "700ms", late),
        ("drip-body", "700ms", late),
    ] {
        fails(&server.address(), path, timeout, cause);
    }
    let (_sockets, port) = closed_port();
    fails(&format!("127.0.0.1:{port}"), "", "60s", "refused");

    assert!(!rig.log().contains("the-key"));
    for request in server.received() {
        assert_eq!(request["query"]["key"], "the-key", "a redirect was followed");
    }
}

#[test]
fn a_send_that_the_gateway_turns_down_refuses_the_login() {
    let server = Server::web();
    let rig = Rig::with_config(&call_then_allow(&url(&server, "reply/{ruser}"), ""));
    assert!(is_exempt(rig.pam("alice").ruser("204")));
    assert_fails(&rig, rig.pam("alice").ruser("401"), "webhook", "answered 401");
    assert_fails(&rig, rig.pam("alice"), "webhook", "{ruser} has no value");
}

#[test]
fn https_takes_the_systems_roots_or_else_the_ca_file_and_checks_the_name() {
    let (system, private) = (Authority::new(), Authority::new());
    let rig = Rig::builder().env("SSL_CERT_FILE", system.file()).start();
    let ca_file = format!("ca_file = '{}'", private.file());
    for (certificate, more, trusted) in [
        (system.certificate("localhost"), "", true),
        (system.certificate("localhost"), &*ca_file, false),
        (private.certificate("localhost"), "", false),
        (private.certificate("localhost"), &ca_file, true),
        (private.certificate("other"), &ca_file, false),
    ] {
        let server = Server::secure_web(&certificate);
        let url = format!("https://{}", server.address());
        reconfigure(&rig, &call_then_allow(&url, more));
        if trusted {
            assert!(is_exempt(rig.pam("alice")));
        } else {
            assert_fails(&rig, rig.pam("alice"), "webhook", "certificate verify failed");
        }
        assert_eq!(server.received().len(), usize::from(trusted));
    }
}

#[test]
fn a_faulty_credentials_or_ca_file_is_named_and_nothing_is_sent() {
    let server = Server::web();
    let rig = Rig::new();
    for (key, contents, cause) in [
        ("credentials_file", "", "must hold one line"),
        ("credentials_file", "a:b\nc:d\n", "must hold one line"),
        ("credentials_file", "token\n", "must hold USER:PASSWORD"),
        ("ca_file", "junk", "holds no PEM certificate"),
    ] {
        rig.write("file", contents);
        let more = format!("{key} = '{{dir}}/file'");
        reconfigure(&rig, &call_then_allow(&url(&server, ""), &more));
        assert_fails(&rig, rig.pam("alice"), "webhook", cause);
    }
    assert!(server.received().is_empty());
}

#[test]
fn a_proxy_in_the_daemons_environment_is_not_used() {
    let (server, proxy) = (Server::web(), Server::web());
    let mut builder = Rig::builder().config(&call_then_allow(&url(&server, ""), ""));
    for name in ["ALL_PROXY", "all_proxy", "HTTP_PROXY", "http_proxy"] {
        builder = builder.env(name, url(&proxy, ""));
    }
    let rig = builder.env("NO_PROXY", "").env("no_proxy", "").start();
    assert!(is_exempt(rig.pam("alice")));
    assert_eq!(server.received().len(), 1);
}

#[test]
#[ignore = "needs root"]
fn a_name_server_that_never_answers_counts_towards_the_timeout() {
    let host = Host::builder().build();
    host.sh("rm -f /etc/resolv.conf
         printf 'nameserver 127.0.0.1\noptions timeout:30 attempts:5\n' >/etc/resolv.conf
         sed -i 's/^hosts:.*/hosts: files dns/' /etc/nsswitch.conf")
        .ok();
    let silent = "import signal, socket; server = socket.socket(type=socket.SOCK_DGRAM); \
                  server.bind(('127.0.0.1', 53)); open('/run/bound', 'w'); signal.pause()";
    host.start_service("dns", &format!("python3 -c \"{silent}\""));
    tfa_tests::wait_until("the name server listens", || host.exists("/run/bound"));
    let config = "
        smtp = { host = 'mail.test', from = 'a@example.org' }
        [[handler]]
        name = 'mail'
        when.user = 'alice'
        prepare = [
          { action = 'email', to = 'a@example.org', subject = '', body = '', timeout = '700ms' },
          { action = 'allow' },
        ]\n";
    let call = call_then_allow("http://gateway.test", "timeout = '700ms'");
    host.write("/etc/tfa/tfad.toml", [config, &call].concat());
    host.start_tfad();

    for (user, server) in [("alice", "mail.test port 587"), ("bob", "gateway.test")] {
        assert_eq!(host.pam(user).answers(&[]).status, Status::AuthErr);
        host.expect_log(&format!("{server} did not finish within 700ms"));
    }
}
