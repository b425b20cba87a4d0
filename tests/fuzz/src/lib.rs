//! Each target feeds bytes to parsers and panics if they break a promise. `make fuzz` drives them
//! with libFuzzer, and the tests with seeded changes to the files in `seeds/`.

use std::convert::Infallible;
use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tfactl::formats::{self, Format, Options};
use tfactl::system::pam::{marks, syntax};
use tfactl::system::sshd::settings::Settings;
use tfad::account::key::Key;
use tfad::net::protocol::{Errand, FromHost, FromVerifier, Hello, LARGEST_HELLO};
use tfad::net::read_frame;
use tfad::net::token::Token;
use tfad_api::admin::dictionary;
use tfad_api::arguments::Argument;
use tfad_api::key::{Reply, Request};
use tfad_api::login::{Claims, Fields, Step, WireStep};
use tfad_api::wire::{Received, Wire};

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 6] = [
    ("config", config),
    ("dbus", dbus),
    ("import", import),
    ("key", key),
    ("pam", pam),
    ("verifier", verifier),
];

/// `tfad.toml`, and the texts with placeholders in it.
fn config(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    if let Err(tfad_config::Error::Invalid { line, .. }) = tfad_config::parse(&text, Path::new("f"))
    {
        assert!(line <= text.lines().count() + 1);
    }
    if let Ok(parsed) = text.parse::<tfad_config::Text>()
        && !text.contains("{{")
    {
        let Ok(again) = parsed.expand(|placeholder| Ok::<_, Infallible>(placeholder.to_string()));
        assert_eq!(again, text);
    }
}

/// What a local user can send to the daemon's socket, and what the module reads back.
fn dbus(bytes: &[u8]) {
    const LIMIT: usize = 2048;
    let (mut sender, receiver) = UnixStream::pair().expect("a socket pair");
    sender.write_all(&bytes[..bytes.len().min(16 << 10)]).expect("room in the socket");
    sender.shutdown(Shutdown::Write).expect("an open socket");

    let deadline = Instant::now() + Duration::from_secs(60);
    let mut wire = Wire::new(receiver);
    while wire.receive_line(deadline).is_ok_and(|line| line != b"BEGIN") {}
    while let Ok(received) = wire.receive(LIMIT, deadline) {
        let message = match received {
            Received::Message(message) => message,
            Received::Oversized(length) if wire.skip(length, deadline).is_ok() => continue,
            Received::Oversized(_) => return,
            Received::Malformed => continue,
        };
        assert!(message.data().len() <= LIMIT);
        let body = message.body();
        let _ = message.header();
        let _ = body.deserialize::<Fields>().map(Claims::from_fields);
        let _ = body.deserialize::<WireStep>().map(Step::try_from);
        let _ = body.deserialize().map(dictionary::decode::<serde_json::Value>);
    }
}

/// Every import format, on the same bytes.
fn import(bytes: &[u8]) {
    for entry in formats::parse(Format::U2f, bytes, &Options::default()).unwrap_or_default().keys {
        assert!(entry.key.is_err() || (entry.user.is_some() && !entry.is_skipped));
    }
    let options = Options {
        key: Some(b"12345678901234567890123456789012".to_vec().into()),
        ..Options::default()
    };
    let flags = Options {
        kind: formats::kind("hotp").ok(),
        algorithm: "sha256".parse().ok(),
        columns: ["2=secret", "7=period"].iter().filter_map(|it| it.parse().ok()).collect(),
        ..Options::default()
    };
    let all = [Format::Google, Format::Oath, Format::Uri, Format::Csv, Format::Pskc];
    let runs = all.map(|format| (format, &options)).into_iter().chain([(Format::Csv, &flags)]);
    for (format, options) in runs {
        let entries = formats::parse(format, bytes, options).unwrap_or_default().entries;
        for seed in entries.into_iter().filter_map(|entry| entry.seed.ok()) {
            assert!(!seed.secret.expose().is_empty() && (6..=8).contains(&seed.digits));
        }
    }
}

/// What passes between tfad and `tfa-key`. No seed has a signature of this challenge.
fn key(bytes: &[u8]) {
    let _ = serde_json::from_slice::<Request>(bytes);
    let mut known = None;
    for line in bytes.split(|&byte| byte == b'\n') {
        match (Reply::parse(line), &known) {
            (Reply::Registered(new), _) => known = Key::new(new).ok(),
            (Reply::Signed(assertion), Some(key)) => {
                assert!(key.check(b"fuzz", &assertion).is_err())
            }
            (Reply::Failed(trouble), _) => assert!(!trouble.to_string().contains(char::is_control)),
            _ => {}
        }
    }
}

/// PAM files, the marks that `protect` leaves in them, module arguments, and `sshd -T`.
fn pam(bytes: &[u8]) {
    for line in syntax::lines(bytes) {
        let _ = line.auth();
        for range in line.head().into_iter().chain([line.comment()]) {
            assert!(bytes.get(range).is_some());
        }
    }
    let _ = marks::neutralize(bytes);
    if marks::marked_lines(bytes).is_empty() {
        assert_eq!(marks::undo(bytes), bytes);
    }
    let text = String::from_utf8_lossy(bytes);
    text.split_whitespace().for_each(|word| drop(Argument::parse(word)));
    let _ = Settings::parse(&text).ways();
}

/// What a stranger or a joined host can send to a verifier's port, what comes back, and tokens.
fn verifier(bytes: &[u8]) {
    let _ = Token::find(&String::from_utf8_lossy(bytes));
    let mut stream = bytes;
    let hello = read_frame::<Hello>(&mut stream, LARGEST_HELLO).now_or_never();
    assert!(hello.is_some() && bytes.len() - stream.len() <= LARGEST_HELLO + 4);
    for line in bytes.split(|&byte| byte == b'\n') {
        let _ = serde_json::from_slice::<Hello>(line);
        match serde_json::from_slice(line) {
            Ok(FromHost::Report(events)) => {
                drop(Vec::from_iter(events.iter().map(ToString::to_string)))
            }
            Ok(FromHost::Manage { errand: Errand::Call { arguments, .. }, .. }) => {
                let _ = dictionary::encode(&arguments).map(dictionary::decode::<serde_json::Value>);
            }
            _ => {}
        }
        if let Ok(FromVerifier::Ask(step)) = serde_json::from_slice(line) {
            let _ = Step::try_from(step);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn no_small_change_to_a_seed_breaks_a_parser() {
        for (name, target) in TARGETS {
            let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(name);
            let mut files: Vec<_> =
                directory.read_dir().unwrap().map(|it| it.unwrap().path()).collect();
            files.sort();
            let seeds: Vec<Vec<u8>> =
                files.iter().map(|file| std::fs::read(file).unwrap()).collect();
            let edits =
                prop::collection::vec((any::<Index>(), prop::option::of(any::<u8>())), 0..4);
            let seeded = ProptestConfig {
                rng_seed: RngSeed::Fixed(1),
                failure_persistence: None,
                ..ProptestConfig::default()
            };
            proptest!(seeded, |(mut bytes in select(seeds), edits in edits)| {
                for (at, byte) in edits {
                    let at = at.index(bytes.len());
                    bytes.splice(at..=at, byte);
                }
                target(&bytes);
            });
        }
    }
}
