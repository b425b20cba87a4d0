//! tfa-web as a server: its headers, its limits, its certificate, and what it may ask of tfad.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use tfa_tests::web::Web;
use tfa_tests::{Rig, Status, run};

use super::visitor::Visitor;
use super::{Site, URL, WEB, answer, certify};

#[test]
fn every_response_forbids_framing_caching_referrers_and_outside_resources() {
    let site = Site::new("");
    let link = site.invite(&["alice"]);
    let mut pages =
        vec![site.visitor.get(&link), site.visitor.request(&link, &["--request", "PUT"])];
    let paths = ["/", "/page.js", "/page.css", "/icon.svg", "/health", "/a/unknown"];
    pages.extend(paths.map(|path| site.visitor.get(&format!("{URL}{path}"))));
    assert_eq!(
        Vec::from_iter(pages.iter().map(|it| it.status)),
        [200, 405, 200, 200, 200, 200, 200, 404]
    );
    for page in pages {
        for header in [
            "content-security-policy: default-src 'none';",
            "frame-ancestors 'none'",
            "x-frame-options: DENY",
            "cache-control: no-store",
            "referrer-policy: no-referrer",
            "x-content-type-options: nosniff",
        ] {
            assert!(page.head.contains(header) && !page.head.contains("unsafe"), "{}", page.head);
        }
    }
}

#[test]
fn a_form_from_another_origin_or_beyond_the_limit_changes_nothing() {
    let site = Site::new("");
    let (passkey, _) = site.enroll("alice");
    let (login, link) = site.begin("alice");
    let post = |headers: &[&str], body: &str| {
        let headers = headers.iter().flat_map(|header| ["--header", header]);
        site.visitor.request(&link, &Vec::from_iter(headers.chain(["--data", body]))).status
    };
    for headers in [
        &[][..],
        &["Origin: null"],
        &["Origin: https://evil.test", "Sec-Fetch-Site: same-origin"],
        &["Origin: https://login.example.test.evil.test"],
        &["Origin: null", "Sec-Fetch-Site: same-site"],
    ] {
        assert_eq!(post(headers, "do=deny"), 403, "{headers:?}");
    }
    let own = format!("Origin: {URL}");
    let large = format!("do=deny&more={}", "x".repeat(33 << 10));
    assert_eq!(post(&[&own], &large), 413);
    assert_eq!(post(&[&own, "Transfer-Encoding: chunked"], &large), 413);
    for body in ["", "do=nothing", "do=approve&state=%00", "do=approve&state=%ff"] {
        assert_eq!(post(&[&own], body), 400, "{body}");
    }
    assert_eq!(post(&[&own, &format!("X-Long: {}", "x".repeat(40 << 10))], "do=deny"), 431);
    site.visitor.get(&link).approve(&passkey, "").says("Approved");
    assert_eq!(answer(login, "").status, Status::Success);
}

#[test]
fn a_forwarded_address_is_believed_only_from_a_named_proxy() {
    for (proxies, address) in [("[]", "127.0.0.1"), ("['127.0.0.0/8']", "198.51.100.9")] {
        let site = Site::beside(Rig::with_config(&format!("{WEB}trusted_proxies = {proxies}")));
        site.enroll("alice");
        let (_login, link) = site.begin("alice");
        let (origin, forwarded) =
            (format!("Origin: {URL}"), "X-Forwarded-For: 203.0.113.1, 198.51.100.9");
        site.visitor
            .request(&link, &["-H", &origin, "-H", forwarded, "--data", "do=deny"])
            .says("Denied");
        let line = site.rig.expect_log("deny reason=");
        assert!(line.contains(&format!(" for {address}\"")), "{line}");
    }
}

#[test]
fn with_the_page_at_its_limits_or_down_codes_pass_and_with_tfad_down_the_page_says_so() {
    let Site { rig, web, visitor } = {
        let site = Site::new("");
        site.rig.stop();
        assert_eq!(
            site.visitor.get(&format!("{URL}/a/bcdf-ghjk-mnpq")).says("out of order").status,
            503
        );
        assert!(!site.web.expect_log("cannot reach tfad").contains("bcdf"));
        site.rig.start();
        site
    };
    let phone = rig.enroll("alice");
    let link = rig.tfactl(&["invite", "alice", "--passkey", "--json"]).ok().json()["url"].clone();
    visitor.get(link.as_str().unwrap()).add(&super::Passkey::new()).says("is added");

    let mut curl = Command::new("curl");
    curl.args(["--silent", "--noproxy", "*", "--write-out", "status %{http_code}\n"]);
    curl.arg(format!("http://127.0.0.1:{}/a/bcdf-ghjk-[1000-2300]", web.port));
    let answers = run(curl, "").ok().says("status 429").says("Too many requests").stdout;
    assert!(answers.matches("status 404").count() <= 1200);
    web.expect_log("too many requests from 127.0.0.1");

    let connect = || TcpStream::connect(("127.0.0.1", web.port)).unwrap();
    let mut slow = Vec::from_iter((0..32).map(|_| connect()));
    slow.iter_mut().for_each(|stream| stream.write_all(b"GET / HT").unwrap_or_default());
    assert_eq!(connect().read(&mut [0]).unwrap_or(0), 0);
    assert_eq!(rig.login("alice", &phone.code()), Status::Success);
    // A request that is never finished loses its place.
    assert!(slow[0].read_to_end(&mut Vec::new()).is_ok());

    drop(web);
    assert_eq!(rig.login("alice", &phone.next_code()), Status::Success);
    assert_eq!(rig.login("alice", &phone.recovery_codes[0]), Status::Success);
}

#[test]
fn a_renewed_certificate_is_served_without_a_restart_and_half_a_renewal_changes_nothing() {
    let config =
        format!("{WEB}certificate_file = '{{dir}}/cert.pem'\nkey_file = '{{dir}}/key.pem'");
    let rig = Rig::with_config(&config);
    run(Web::command(&rig), "").exits(1).says("cannot read").says("cert.pem");
    certify(rig.dir(), "login.example.test");
    let mut command = Web::command(&rig);
    command.args(["--config", "tfad.toml"]);
    let web = Web::start(command);
    let is_served = |trusted: &str| {
        let (trusted, to) = (rig.path(trusted), format!("::127.0.0.1:{}", web.port));
        let curl = move || {
            let mut curl = Command::new("curl");
            curl.args(["--connect-to", &to, "--cacert"]).arg(&trusted);
            curl
        };
        Visitor::with(URL, curl).get(&format!("{URL}/health")).says("ready");
    };
    std::fs::copy(rig.path("cert.pem"), rig.path("old.pem")).unwrap();
    is_served("old.pem");

    certify(rig.dir(), "login.example.test");
    std::fs::rename(rig.path("cert.pem"), rig.path("new.pem")).unwrap();
    std::fs::copy(rig.path("old.pem"), rig.path("cert.pem")).unwrap();
    is_served("old.pem");
    web.expect_log("is not the key of the first certificate");
    std::fs::copy(rig.path("new.pem"), rig.path("cert.pem")).unwrap();
    is_served("new.pem");
}

#[test]
fn it_does_not_start_without_its_section_and_a_faulty_section_does_not_load() {
    let rig = Rig::new();
    run(Web::command(&rig), "").exits(1).says("no section [web]");
    for (section, cause) in [
        ("url = 'http://login.example.test'", "only for localhost"),
        ("listen = '127.0.0.1:1'", "missing key `url`"),
        ("url = 'https://a.test'\nlisten = '443'", "an address and a port"),
        ("url = 'https://a.test'\nkey_file = '/k'", "go together"),
        ("url = 'https://a.test'\ntrusted_proxies = ['proxy']", "not an address"),
    ] {
        rig.write_config(&format!("[web]\n{section}"));
        rig.tfactl(&["check", "tfad.toml"]).exits(1).says(cause);
    }
}
