//! The web page: whether its URL leads to tfa-web, and whether browsers take its certificate.

use std::error::Error;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::mpsc;
use std::time::Duration;

use openssl::asn1::Asn1Time;
use openssl::ssl::{SslConnector, SslMethod, SslVerifyMode};
use openssl::x509::{X509, X509VerifyResult};
use tfad_api::admin::DaemonStatus;
use tfad_api::web::{HEALTH_PATH, HEALTHY};
use tfad_config::{Site, Web};

use super::Finding;
use crate::ui::output::count;

const CHECK: &str = "web";
const TIMEOUT: Duration = Duration::from_secs(10);
const LARGEST_REPLY: u64 = 64 << 10;
/// A certificate this close to its end is overdue for renewal.
const FEW_DAYS: i32 = 14;
/// From OpenSSL's `x509_vfy.h`.
const CERT_HAS_EXPIRED: i32 = 10;
const HOSTNAME_MISMATCH: i32 = 62;

/// What a request for the health page has found.
#[derive(Default)]
struct Visit {
    certificate: Option<X509>,
    objections: Vec<X509VerifyResult>,
    reply: String,
}

pub fn examine(web: &Web, status: &DaemonStatus) -> Vec<Finding> {
    let mut findings = Vec::new();
    let url = &web.url;
    if status.store.as_ref().is_some_and(|store| store.format < 2) {
        let message = "the registry has format 1, so the web page offers no passkeys";
        let fix = "Upgrade tfa on every host that shares the registry, then run: tfactl migrate";
        findings.push(Finding::warning(CHECK, message, fix));
    }
    if url.is_https && web.certificate_file.is_none() && web.trusted_proxies.is_empty() {
        let message = "tfa-web stands behind a proxy, and takes all visitors for that one address";
        let fix = "They share one limit on requests. Name the proxy in `trusted_proxies`.";
        findings.push(Finding::warning(CHECK, message, fix));
    }

    let visit = visit_in_time(url).unwrap_or_else(|cause| {
        let fix = "Start it with `systemctl enable --now tfa-web`, and see its journal. \
                   Check the name, the port and any proxy. Codes work meanwhile.";
        findings.push(Finding::warning(CHECK, format!("cannot reach {url}: {cause}"), fix));
        Visit { reply: HEALTHY.into(), ..Visit::default() }
    });
    if !visit.reply.ends_with(HEALTHY) {
        let answer = visit.reply.lines().next().unwrap_or_default();
        let message =
            format!("{url}/{HEALTH_PATH} answers {answer:.40}, and not as a working tfa-web");
        let fix = "See that the URL leads to tfa-web, and its journal: journalctl -u tfa-web";
        findings.push(Finding::warning(CHECK, message, fix));
    }
    let in_file = || X509::from_pem(&std::fs::read(web.certificate_file.as_ref()?).ok()?).ok();
    findings.extend(visit.certificate.or_else(in_file).and_then(|it| examine_expiry(url, &it)));
    findings.extend(examine_objections(url, &visit.objections));
    findings
}

fn examine_expiry(url: &Site, certificate: &X509) -> Option<Finding> {
    let end = certificate.not_after();
    let left = Asn1Time::days_from_now(0).and_then(|now| now.diff(end)).ok()?;
    let fix = "Renew it. Browsers use no passkey on a page whose certificate has expired.";
    if left.days < 0 || left.secs < 0 {
        return Some(Finding::problem(
            CHECK,
            format!("the certificate of {url} expired on {end}"),
            fix,
        ));
    }
    let days = count(left.days.unsigned_abs() as usize + 1, "day");
    let message = format!("the certificate of {url} expires within {days}, on {end}");
    (left.days < FEW_DAYS).then(|| Finding::warning(CHECK, message, fix))
}

fn examine_objections(url: &Site, objections: &[X509VerifyResult]) -> Option<Finding> {
    if objections.iter().any(|it| it.as_raw() == HOSTNAME_MISMATCH) {
        let message = format!("the certificate of {url} is not for the name {}", url.host);
        return Some(Finding::problem(CHECK, message, "Get one for that name, or correct `url`."));
    }
    let objection = objections.iter().find(|it| it.as_raw() != CERT_HAS_EXPIRED)?;
    let message = format!("this host does not trust the certificate of {url}: {objection}");
    let fix = "Serve the whole chain. With a private CA, every user's phone must trust that CA.";
    Some(Finding::warning(CHECK, message, fix))
}

/// Visits the site on another thread, since a look-up of its name has no deadline of its own.
fn visit_in_time(url: &Site) -> Result<Visit, String> {
    let (url, (sender, result)) = (url.clone(), mpsc::channel());
    std::thread::spawn(move || sender.send(visit(&url).map_err(|cause| cause.to_string())));
    result.recv_timeout(TIMEOUT).map_err(|_| format!("no answer in {} s", TIMEOUT.as_secs()))?
}

fn visit(url: &Site) -> Result<Visit, Box<dyn Error>> {
    let stream = TcpStream::connect((url.host.as_str(), url.port))?;
    if !url.is_https {
        return Ok(Visit { reply: ask_for_health(url, stream)?, ..Visit::default() });
    }
    // The handshake goes on whatever the certificate is like: no secret is sent.
    let (objection, objections) = mpsc::channel();
    let mut tls = SslConnector::builder(SslMethod::tls_client())?;
    tls.set_verify_callback(SslVerifyMode::PEER, move |is_sound, context| {
        is_sound || objection.send(context.error()).is_ok()
    });
    let stream = tls.build().connect(&url.host, stream)?;
    Ok(Visit {
        certificate: stream.ssl().peer_certificate(),
        objections: objections.try_iter().collect(),
        reply: ask_for_health(url, stream)?,
    })
}

fn ask_for_health(url: &Site, mut stream: impl Read + Write) -> Result<String, Box<dyn Error>> {
    let request = format!("GET /{HEALTH_PATH} HTTP/1.0\r\nHost: {}\r\n\r\n", url.authority());
    stream.write_all(request.as_bytes())?;
    let mut reply = Vec::new();
    // Many servers end the connection without closing TLS.
    match stream.take(LARGEST_REPLY).read_to_end(&mut reply) {
        Err(cause) if reply.is_empty() => Err(cause.into()),
        Ok(0) => Err("it hung up without an answer".into()),
        _ => Ok(String::from_utf8_lossy(&reply).into()),
    }
}
