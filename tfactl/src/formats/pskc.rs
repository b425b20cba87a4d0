//! PSKC (RFC 6030), the XML in which vendors deliver their tokens' secrets.

mod cipher;
mod parameters;
mod safenet;
mod xml;

use std::collections::HashMap;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use roxmltree::Node;
use tfad_api::admin::{DeviceKind, Parameter, Seed};
use tfad_api::limits::IMPORT_DRIFT;
use tfad_api::secret::Secret;

pub use self::cipher::NumberEncoding;
use self::cipher::Plaintexts;
use self::xml::Element;
use super::{Entry, Options, Stated, field};

/// The key usages that RFC 6030 defines.
const KEY_USAGES: [&str; 11] = [
    "OTP",
    "CR",
    "Encrypt",
    "Integrity",
    "Verify",
    "Unlock",
    "Decrypt",
    "KeyWrap",
    "Unwrap",
    "Derive",
    "Generate",
];

/// The attributes of a PIN policy. The last three apply to whoever sets a PIN, which tfa never
/// does.
const PIN_ATTRIBUTES: [&str; 6] =
    ["PINUsageMode", "PINKeyId", "MaxFailedAttempts", "MinLength", "MaxLength", "PINEncoding"];

const DRAFT: &str = "it is in a draft of PSKC, from before RFC 6030\n\
    Convert it with python-pskc, and give the table to tfactl import csv:\n\
    pskc2csv -c serial,secret,algorithm,algorithm_suite,response_length,time_interval,counter FILE";

struct Container<'a> {
    plaintexts: Plaintexts,
    /// The keys that hold a PIN, by their `Id`.
    pins: HashMap<&'a str, Node<'a, 'a>>,
    options: &'a Options,
}

pub fn parse(text: &str, options: &Options) -> Result<Vec<Entry>, String> {
    let document = xml::parse(text)?;
    let root = document.root_element();
    let mut lines = xml::Lines::of(text);
    if root.is("Tokens") {
        return Ok(safenet::parse(root, lines, options));
    }
    if root.is("SecretContainer") || (root.is("KeyContainer") && root.at(&["Device"]).is_some()) {
        return Err(DRAFT.into());
    }
    if !root.is("KeyContainer") {
        return Err("it is XML, but neither a PSKC KeyContainer nor SafeNet's Tokens".into());
    }
    let keys = root.all("KeyPackage").flat_map(|it| it.all("Key"));
    let (pins, keys): (Vec<_>, Vec<_>) = keys.partition(|key| algorithm(*key) == "pin");
    let container = Container {
        plaintexts: Plaintexts::of(root, options, &mut lines)?,
        pins: pins.into_iter().filter_map(|key| Some((key.value("Id")?, key))).collect(),
        options,
    };
    let mut lines = xml::Lines::of(text);
    let read = |key| Entry::read(lines.at(key), |entry| container.device(key, entry));
    Ok(keys.into_iter().map(read).collect())
}

/// The last word of the algorithm's URI, of which the drafts had several.
fn algorithm(key: Node<'_, '_>) -> String {
    xml::last_word(key.value("Algorithm").unwrap_or_default())
}

impl Container<'_> {
    fn device(&self, key: Node<'_, '_>, entry: &mut Entry) -> Result<Seed, String> {
        let package = key.parent().unwrap_or(key);
        let serial = package.text_at(&["DeviceInfo", "SerialNo"]);
        entry.serial = serial.or_else(|| key.value("Id").map(Into::into));
        let kind = field::kind(&algorithm(key)).map_err(|_| "the key is neither HOTP nor TOTP")?;
        let secret = key.at(&["Data", "Secret"]).ok_or("the key has no secret")?;
        let secret = self.plaintexts.bytes(secret)?;
        let number = |name| {
            let value = key.at(&["Data", name]);
            value.map(|it| self.plaintexts.number(it)).transpose()
        };
        let period = if kind == DeviceKind::Totp { number("TimeInterval")? } else { None };
        let stated = Stated {
            algorithm: parameters::algorithm(key)?,
            digits: parameters::digits(key)?,
            period: period.as_deref().map(field::period).transpose()?,
        };
        let mut seed = self.options.seed(kind, &secret, stated)?;
        match kind {
            DeviceKind::Hotp => {
                seed.next = number("Counter")?.map_or(Ok(0), |it| field::counter(&it))?
            }
            DeviceKind::Totp => {
                if let Some(text) = number("TimeDrift")? {
                    seed.drift_steps = drift(key, &text, seed.period_seconds)?;
                }
                if number("Time")?.is_some_and(|time| field::counter(&time) != Ok(0)) {
                    let note = "its Time is left out: steps are counted from 1970";
                    entry.notes.push(note.into());
                }
            }
        }
        if let Some(name) = parameters::unknown(key) {
            let lacks_counter = kind == DeviceKind::Hotp && key.at(&["Data", "Counter"]).is_none();
            let is_open =
                |it: &Parameter| *it != Parameter::Algorithm || self.options.algorithm.is_none();
            if lacks_counter || seed.assumed.iter().any(is_open) {
                return Err(format!(
                    "its {name} is not understood, and may be a parameter that would be assumed; \
                     write it as RFC 6030 does, delete it, or give the parameters with flags"
                ));
            }
            entry.notes.push(format!("its {name} is not read"));
        }

        let limits = [package.at(&["DeviceInfo"]), key.at(&["Policy"])];
        for limit in limits.into_iter().flatten() {
            let expires = self.expiry(limit)?;
            seed.expires = seed.expires.into_iter().chain(expires).min();
        }
        for rule in key.all("Policy").flat_map(|policy| policy.children()) {
            self.obey(rule, &mut seed, entry)?;
        }
        Ok(seed)
    }

    /// Returns when the key expires, and refuses a key that is not valid now.
    fn expiry(&self, limit: Node<'_, '_>) -> Result<Option<Timestamp>, String> {
        let time = |name| limit.text_at(&[name]).map(|it| time(name, &it)).transpose();
        let now = self.options.now.timestamp();
        match (time("StartDate")?, time("ExpiryDate")?) {
            (_, Some(end)) if end <= now => Err(format!("it expired on {}", end.strftime("%F"))),
            (Some(start), _) if start > now => {
                Err(format!("it is not valid before {start}; import the file again then"))
            }
            (_, end) => Ok(end),
        }
    }

    /// Applies one rule of a key's policy. RFC 6030 forbids using a key with a policy that is not
    /// understood.
    fn obey(&self, rule: Node<'_, '_>, seed: &mut Seed, entry: &mut Entry) -> Result<(), String> {
        match rule.tag_name().name().to_ascii_lowercase().as_str() {
            "" | "startdate" | "expirydate" => {}
            "keyusage" if !KEY_USAGES.iter().any(|it| rule.content().eq_ignore_ascii_case(it)) => {
                return Err(unenforceable("KeyUsage"));
            }
            "keyusage" => {
                let mut usages = rule.parent().into_iter().flat_map(|it| it.all("KeyUsage"));
                if !usages.any(|usage| usage.content().eq_ignore_ascii_case("OTP")) {
                    return Err("its policy does not allow one-time passwords".into());
                }
            }
            "pinpolicy" => seed.pin = self.pin(rule, entry)?.or(seed.pin.take()),
            _ => return Err(unenforceable(&rule.label())),
        }
        Ok(())
    }

    fn pin(&self, policy: Node<'_, '_>, entry: &mut Entry) -> Result<Option<Secret>, String> {
        let mut unknown =
            policy.other_attributes(&PIN_ATTRIBUTES).chain(policy.other_elements(&[]));
        if let Some(name) = unknown.next() {
            return Err(unenforceable(&name));
        }
        let mode = policy.value("PINUsageMode").ok_or("its PINPolicy has no PINUsageMode")?;
        let is = |name: &str| mode.eq_ignore_ascii_case(name);
        if is("Local") {
            entry.notes.push("the token itself checks its PIN".into());
            return Ok(None);
        }
        if !is("Prepend") {
            return Err("its PIN is not typed before the code, and tfa knows no other way".into());
        }
        if policy.value("MaxFailedAttempts").is_some() {
            return Err(unenforceable("MaxFailedAttempts"));
        }
        let key = policy.value("PINKeyId").and_then(|id| self.pins.get(id));
        let pin = key.and_then(|key| key.at(&["Data", "Secret"]));
        let pin = pin.ok_or("its policy asks for a PIN that the file does not hold")?;
        let pin = self.plaintexts.bytes(pin)?;
        let pin = str::from_utf8(&pin).map_err(|_| "its PIN is not text")?;
        entry.notes.push("its PIN is kept, and is typed before the code".into());
        Ok(Some(pin.into()))
    }
}

/// Parses `TimeDrift`. RFC 6030 counts it in steps, but privacyIDEA writes seconds.
fn drift(key: Node<'_, '_>, text: &str, period: u32) -> Result<i64, String> {
    let is_in_seconds = key.text_at(&["Issuer"]).is_some_and(|it| it == "privacyIDEA");
    let seconds = text.parse::<f64>().ok().filter(|_| is_in_seconds);
    let steps = seconds.map(|seconds| (seconds / f64::from(period)).round().to_string());
    field::number("TimeDrift", steps.as_deref().unwrap_or(text), IMPORT_DRIFT)
}

fn unenforceable(rule: &str) -> String {
    format!("its policy has {rule}, which tfa cannot enforce")
}

/// Parses a time. One without a zone is UTC.
fn time(name: &str, text: &str) -> Result<Timestamp, String> {
    let in_utc = |_| TimeZone::UTC.to_timestamp(text.parse::<DateTime>()?);
    match text.parse().or_else(in_utc) {
        Ok(time) => Ok(time),
        // Vendors write "never" as the last day of 9999, which is just beyond a `Timestamp`.
        Err(_) if text.starts_with("9999-12-3") => Ok(Timestamp::MAX),
        Err(_) => Err(format!("{name} must look like 2030-01-31T23:59:00Z")),
    }
}
