//! `otpauth://TYPE/ISSUER:ACCOUNT?secret=…` URIs, one a line.

mod migration;

use std::collections::BTreeMap;
use std::iter;

use percent_encoding::percent_decode_str;
use tfad_api::admin::{DeviceKind, Seed};
use zeroize::Zeroizing;

use super::doubt::Setting;
use super::{Contents, Entry, Options, SecretEncoding, Stated, field, text, title_note};

const SCHEME: &str = "otpauth://";
const EXPORT_SCHEME: &str = "otpauth-migration://";
const KNOWN: [&str; 5] = ["secret", "algorithm", "digits", "period", "counter"];

pub fn parse(text: &str, options: &Options) -> Result<Contents, String> {
    let is_title = |(_, line): &(usize, &str)| {
        let line = Zeroizing::new(line.to_ascii_lowercase());
        let marks = ["://", "otpauth:", "secret="];
        !marks.iter().any(|mark| line.contains(mark)) && !field::holds_key(&line)
    };
    let mut lines = text::lines(text).filter(|(_, line)| !line.starts_with('#')).peekable();
    let titles = iter::from_fn(|| lines.next_if(is_title));
    let mut notes: Vec<String> = titles.map(|(number, _)| title_note(number)).collect();
    let (mut entries, mut exports) = (Vec::new(), migration::Exports::default());
    for (number, line) in lines {
        let read = find_uri(line).and_then(|(scheme, uri)| match scheme {
            EXPORT_SCHEME => exports.read(number, uri, options),
            _ => Ok(vec![Entry::read(number, |entry| device(uri, options, entry))]),
        });
        entries.extend(read.unwrap_or_else(|it| vec![Entry::read(number, |_| Err(it.into()))]));
    }
    exports.refuse_several_issuers(options)?;
    notes.extend(exports.notes());
    Ok(Contents { entries, notes, ..Contents::default() })
}

fn device(uri: &str, options: &Options, entry: &mut Entry) -> Result<Seed, String> {
    let (path, query) = uri.split_once('?').ok_or("the URI has no secret")?;
    let (kind, label) = path.split_once('/').unwrap_or((path, ""));
    let label = unescape(label)?;
    entry.user = field::account(&label);
    // Apps write the issuer in any encoding.
    let named = query.split(['&', ';']).find_map(|pair| pair.strip_prefix("issuer="));
    let named = named.unwrap_or_default().replace('+', " ");
    let named = percent_decode_str(&named).decode_utf8_lossy();
    skip_other_issuer(issuer(&named, &label), options, entry)?;

    let parameters = parameters(query)?;
    let get = |name: &str| parameters.get(name).map(|value| value.trim());
    if get("encoder").is_some() {
        return Err("its codes are letters, which tfa cannot check".into());
    }
    let secret = SecretEncoding::Base32.decode(get("secret").unwrap_or_default())?;
    let kind = field::kind(kind)?;
    let period = get("period").filter(|_| kind == DeviceKind::Totp);
    let stated = Stated {
        algorithm: get("algorithm").map(field::algorithm).transpose()?,
        digits: get("digits").map(field::digits).transpose()?,
        period: period.map(field::period).transpose()?,
    };
    let mut seed = options.seed(kind, &secret, stated)?;
    match (kind, get("counter")) {
        (DeviceKind::Totp, _) => {}
        (DeviceKind::Hotp, Some(counter)) => seed.next = field::counter(counter)?,
        (DeviceKind::Hotp, None) => entry.notes.push("it has no counter; 0 is used".into()),
    }
    for (name, value) in parameters.iter().filter(|(name, _)| !KNOWN.contains(&name.as_str())) {
        let setting = Setting::by_name(name, value).filter(|it| it.is_open(&seed));
        if let Some(setting) = setting.filter(|it| !value.is_empty() && it.differs(value, &seed)) {
            return Err(format!(
                "an unknown parameter looks like the {setting}; rename it to {setting}, or delete it"
            ));
        }
    }
    Ok(seed)
}

/// Returns the issuer that an entry has `named`, or else the one in its label.
fn issuer<'a>(named: &'a str, label: &'a str) -> &'a str {
    let in_label = label.rsplit_once(':').map_or("", |(issuer, _)| issuer);
    if named.is_empty() { in_label.trim() } else { named.trim() }
}

fn skip_other_issuer(issuer: &str, options: &Options, entry: &mut Entry) -> Result<(), String> {
    if options.issuer.as_ref().is_some_and(|wanted| wanted != issuer) {
        return Err(entry.skip("it has another issuer".into()));
    }
    Ok(())
}

/// Returns the scheme of the line's URI, and what follows it. A URI may be quoted, or follow a
/// prefix such as zbarimg's `QR-Code:`.
fn find_uri(line: &str) -> Result<(&'static str, &str), &'static str> {
    let lower = Zeroizing::new(line.to_ascii_lowercase());
    let ends = |scheme: &'static str| {
        lower.match_indices(scheme).map(move |(start, _)| (scheme, start + scheme.len()))
    };
    let mut found = ends(SCHEME).chain(ends(EXPORT_SCHEME));
    match (found.next(), found.next()) {
        (Some((scheme, end)), None) => {
            Ok((scheme, line[end..].trim_end_matches(['"', '\'', '>', ',', ';'])))
        }
        (Some(_), Some(_)) => Err("the line has several URIs; put each on a line of its own"),
        (None, _) => Err("the line is no otpauth:// URI"),
    }
}

fn parameters(query: &str) -> Result<BTreeMap<String, Zeroizing<String>>, String> {
    let mut parameters = BTreeMap::new();
    for (name, value) in query.split('&').filter_map(|pair| pair.split_once('=')) {
        // A URI that was copied out of a web page has `&amp;`.
        let name = name.trim().to_ascii_lowercase().replace("amp;", "");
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
