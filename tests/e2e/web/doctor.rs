//! What `tfactl doctor` says of the web page.

use tfa_tests::Host;

const CONFIG: &str = "
    [web]
    url = 'https://localhost:8443'
    listen = '127.0.0.1:8443'
    certificate_file = '/srv/cert.pem'
    key_file = '/srv/key.pem'";

#[test]
#[ignore = "needs root"]
fn doctor_checks_the_url_the_certificate_and_its_expiry() {
    let host = Host::builder().config(CONFIG).build();
    host.start_tfad();
    let certify = |name: &str, days: u32, clock: &str| {
        host.sh(&format!(
            "LD_PRELOAD='/usr/$LIB/faketime/libfaketimeMT.so.1' FAKETIME={clock} \
             openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days {days} -subj /CN={name} \
                 -addext subjectAltName=DNS:{name} -keyout /srv/key.pem -out /srv/cert.pem"
        ))
        .ok();
    };
    let findings = |trusted: &str| {
        let report = host.sh(&format!("SSL_CERT_FILE={trusted} tfactl doctor --json")).json();
        let of_web =
            report["findings"].as_array().unwrap().iter().filter(|it| it["check"] == "web");
        Vec::from_iter(
            of_web.map(|it| format!("{} {}", it["severity"], it["message"]).replace('"', "")),
        )
    };
    let finds = |trusted: &str, expected: &[&str]| {
        let found = findings(trusted);
        let fits = found.iter().zip(expected).all(|(found, start)| found.starts_with(start));
        assert!(fits && found.len() == expected.len(), "{found:#?}");
    };
    let (own, of_url) = ("/srv/cert.pem", "the certificate of https://localhost:8443");

    certify("localhost", 3, "-1h");
    let expires = format!("warning {of_url} expires within 3 days");
    finds(own, &["warning cannot reach https://localhost:8443", &expires]);
    host.start_service("web", "/run/host/build/tfa-web");
    tfa_tests::wait_until("it listens", || host.read("/run/web.out").contains("serving"));
    finds(own, &[&expires]);
    certify("localhost", 90, "-1h");
    finds(own, &[]);
    finds("/dev/null", &["warning this host does not trust"]);
    certify("localhost", 1, "-2d");
    finds(own, &[&format!("problem {of_url} expired on")]);
    certify("other.test", 90, "-1h");
    finds(own, &[&format!("problem {of_url} is not for the name localhost")]);

    certify("localhost", 90, "-1h");
    host.stop_service("web", "TERM");
    host.start_service(
        "lost",
        "/run/host/build/tfa-web --config /etc/tfa/tfad.toml --socket /run/none",
    );
    tfa_tests::wait_until("it listens", || host.read("/run/lost.out").contains("serving"));
    finds(own, &["warning https://localhost:8443/health answers HTTP/1.0 503"]);
}
