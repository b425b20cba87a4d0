//! PSKC (RFC 6030), the XML in which vendors deliver their tokens' secrets.

mod cipher;
mod xml;

use std::collections::HashMap;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use roxmltree::Node;
use tfad_api::admin::{DeviceKind, Seed};
use tfad_api::limits::IMPORT_DRIFT;
use tfad_api::secret::Secret;

pub use self::cipher::NumberEncoding;
use self::cipher::Plaintexts;
use self::xml::Element;
use super::{Entry, Options, field};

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
    if root.tag_name().name() != "KeyContainer" {
        return Err("it is XML, but no PSKC KeyContainer".into());
    }
    let keys = root.all("KeyPackage").flat_map(|it| it.all("Key"));
    let (pins, keys): (Vec<_>, Vec<_>) = keys.partition(|key| algorithm(*key) == "pin");
    let container = Container {
        plaintexts: Plaintexts::of(root, options, &mut lines)?,
        pins: pins.into_iter().filter_map(|key| Some((key.attribute("Id")?, key))).collect(),
        options,
    };
    let mut lines = xml::Lines::of(text);
    let read = |key| Entry::read(lines.at(key), |entry| container.device(key, entry));
    Ok(keys.into_iter().map(read).collect())
}

/// The last word of the algorithm's URI, of which the drafts had several.
fn algorithm(key: Node<'_, '_>) -> String {
    xml::last_word(key.attribute("Algorithm").unwrap_or_default())
}

impl Container<'_> {
    fn device(&self, key: Node<'_, '_>, entry: &mut Entry) -> Result<Seed, String> {
        let package = key.parent().unwrap_or(key);
        let serial = package.text_at(&["DeviceInfo", "SerialNo"]);
        entry.serial = serial.or_else(|| key.attribute("Id").map(|id| id.trim().into()));
        let kind = field::kind(&algorithm(key)).map_err(|_| "the key is neither HOTP nor TOTP")?;
        let secret = key.at(&["Data", "Secret"]).ok_or("the key has no secret")?;
        let mut seed = self.options.seed(kind, &self.plaintexts.bytes(secret)?)?;

        if let Some(suite) = key.text_at(&["AlgorithmParameters", "Suite"]) {
            seed.algorithm = field::algorithm(&suite)?;
        }
        if let Some(format) = key.at(&["AlgorithmParameters", "ResponseFormat"]) {
            let encoding = format.attribute("Encoding").unwrap_or("DECIMAL");
            let check_digit = matches!(format.attribute("CheckDigits"), Some("true" | "1"));
            if check_digit || !encoding.trim().eq_ignore_ascii_case("DECIMAL") {
                return Err("its codes are not plain decimal digits".into());
            }
            seed.digits = format.attribute("Length").map_or(Ok(seed.digits), field::digits)?;
        }
        let number = |name| {
            let value = key.at(&["Data", name]);
            value.map(|it| self.plaintexts.number(it)).transpose()
        };
        match kind {
            DeviceKind::Hotp => {
                seed.next = number("Counter")?.map_or(Ok(0), |it| field::counter(&it))?
            }
            DeviceKind::Totp => {
                if let Some(period) = number("TimeInterval")? {
                    seed.period_seconds = field::period(&period)?;
                }
                if let Some(drift) = number("TimeDrift")? {
                    seed.drift_steps = field::number("TimeDrift", &drift, IMPORT_DRIFT)?;
                }
                if number("Time")?.is_some_and(|time| field::counter(&time) != Ok(0)) {
                    let note = "its Time is left out: steps are counted from 1970";
                    entry.notes.push(note.into());
                }
            }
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
        match rule.tag_name().name() {
            "" | "StartDate" | "ExpiryDate" => {}
            "KeyUsage" if !KEY_USAGES.iter().any(|it| rule.content().eq_ignore_ascii_case(it)) => {
                return Err(unenforceable("KeyUsage"));
            }
            "KeyUsage" => {
                let mut usages = rule.parent().into_iter().flat_map(|it| it.all("KeyUsage"));
                if !usages.any(|usage| usage.content().eq_ignore_ascii_case("OTP")) {
                    return Err("its policy does not allow one-time passwords".into());
                }
            }
            "PINPolicy" => seed.pin = self.pin(rule, entry)?.or(seed.pin.take()),
            name => return Err(unenforceable(name)),
        }
        Ok(())
    }

    fn pin(&self, policy: Node<'_, '_>, entry: &mut Entry) -> Result<Option<Secret>, String> {
        let attributes = policy.attributes().map(|it| it.name());
        let elements = policy.children().filter(Node::is_element);
        let mut unknown = attributes
            .filter(|name| !PIN_ATTRIBUTES.contains(name))
            .chain(elements.map(|it| it.tag_name().name()));
        if let Some(name) = unknown.next() {
            return Err(unenforceable(name));
        }
        let mode = policy.attribute("PINUsageMode").ok_or("its PINPolicy has no PINUsageMode")?;
        let is = |name: &str| mode.trim().eq_ignore_ascii_case(name);
        if is("Local") {
            entry.notes.push("the token itself checks its PIN".into());
            return Ok(None);
        }
        if !is("Prepend") {
            return Err("its PIN is not typed before the code, and tfa knows no other way".into());
        }
        if policy.has_attribute("MaxFailedAttempts") {
            return Err(unenforceable("MaxFailedAttempts"));
        }
        let key = policy.attribute("PINKeyId").and_then(|id| self.pins.get(id));
        let pin = key.and_then(|key| key.at(&["Data", "Secret"]));
        let pin = pin.ok_or("its policy asks for a PIN that the file does not hold")?;
        let pin = self.plaintexts.bytes(pin)?;
        let pin = str::from_utf8(&pin).map_err(|_| "its PIN is not text")?;
        entry.notes.push("its PIN is kept, and is typed before the code".into());
        Ok(Some(pin.into()))
    }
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
