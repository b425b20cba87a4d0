//! `otpauth://TYPE/ISSUER:ACCOUNT?secret=…` URIs, one a line.

use std::collections::HashMap;

use percent_encoding::percent_decode_str;
use tfad_api::admin::{DeviceKind, Seed};
use zeroize::Zeroizing;

use super::{Entry, Options, SecretEncoding, field, text};

const SCHEME: &str = "otpauth://";

pub fn parse(text: &str, options: &Options) -> Vec<Entry> {
    let is_uri = |line: &str| {
        let line = Zeroizing::new(line.to_ascii_lowercase());
        line.contains("://") || line.contains("secret=")
    };
    text::lines(text)
        .filter(|(_, line)| !line.starts_with('#'))
        // What stands above the first URI is a title.
        .skip_while(|(_, line)| !is_uri(line))
        .map(|(number, line)| Entry::read(number, |entry| device(line, options, entry)))
        .collect()
}

fn device(line: &str, options: &Options, entry: &mut Entry) -> Result<Seed, String> {
    let (path, query) = after_scheme(line)?.split_once('?').ok_or("the URI has no secret")?;
    let (kind, label) = path.split_once('/').unwrap_or((path, ""));
    let label = unescape(label)?;
    let account = label.rsplit(':').next().unwrap_or_default().trim();
    entry.user = (!account.is_empty()).then(|| account.into());

    let parameters = parameters(query)?;
    let get = |name: &str| parameters.get(name).map(|value| value.trim());
    if get("encoder").is_some() {
        return Err("its codes are letters, which tfa cannot check".into());
    }
    let secret = SecretEncoding::Base32.decode(get("secret").unwrap_or_default())?;
    let mut seed = options.seed(field::kind(kind)?, &secret)?;
    seed.algorithm = get("algorithm").map_or(Ok(seed.algorithm), field::algorithm)?;
    seed.digits = get("digits").map_or(Ok(seed.digits), field::digits)?;
    match (seed.kind, get("period"), get("counter")) {
        (DeviceKind::Totp, Some(period), _) => seed.period_seconds = field::period(period)?,
        (DeviceKind::Totp, None, _) => {}
        (DeviceKind::Hotp, _, Some(counter)) => seed.next = field::counter(counter)?,
        (DeviceKind::Hotp, _, None) => entry.notes.push("it has no counter; 0 is used".into()),
    }
    Ok(seed)
}

/// Returns what follows the scheme. A URI may be quoted, or follow a prefix such as zbarimg's
/// `QR-Code:`.
fn after_scheme(line: &str) -> Result<&str, &'static str> {
    let lower = Zeroizing::new(line.to_ascii_lowercase());
    let mut starts = lower.match_indices(SCHEME);
    match (starts.next(), starts.next()) {
        (Some((start, _)), None) => {
            Ok(line[start + SCHEME.len()..].trim_end_matches(['"', '\'', '>', ',', ';']))
        }
        (Some(_), Some(_)) => Err("the line has several URIs; put each on a line of its own"),
        _ if lower.contains("otpauth-migration://") => {
            Err("this is an app's export bundle; convert it to otpauth:// URIs first")
        }
        _ => Err("the line is no otpauth:// URI"),
    }
}

fn parameters(query: &str) -> Result<HashMap<String, Zeroizing<String>>, String> {
    let mut parameters = HashMap::new();
    for (name, value) in query.split('&').filter_map(|pair| pair.split_once('=')) {
        // A URI that was copied out of a web page has `&amp;`.
        let name = name.trim().to_ascii_lowercase().replace("amp;", "");
        // Nothing here reads the issuer, which apps write in any encoding.
        if name == "issuer" {
            continue;
        }
        let value = unescape(&Zeroizing::new(value.replace('+', " ")))?;
        if parameters.insert(name, value.clone()).is_some_and(|earlier| earlier != value) {
            return Err("the URI gives a parameter twice, with different values".into());
        }
    }
    Ok(parameters)
}

fn unescape(text: &str) -> Result<Zeroizing<String>, &'static str> {
    let decoded = percent_decode_str(text).decode_utf8();
    let decoded = decoded.map_err(|_| "the URI has %-escapes that are not UTF-8")?;
    Ok(Zeroizing::new(decoded.into_owned()))
}
