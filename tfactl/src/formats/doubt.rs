//! Tells whether a field that is not understood may hold a setting of the token. Such a field must
//! not be dropped in favour of a default.

use std::fmt;

use tfad_api::admin::{DeviceKind, Parameter, Seed};
use tfad_api::limits;

use super::field;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setting {
    Type,
    Algorithm,
    Digits,
    Period,
    Counter,
}

impl Setting {
    /// The setting that a field's name suggests, if `value` could be one.
    pub fn by_name(name: &str, value: &str) -> Option<Self> {
        let name = field::plain(name).replace("account", "");
        let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
        let is_date = value.matches(['-', '/', '.', ':']).count() > 1;
        let mut numbers = value.split(|symbol: char| !symbol.is_ascii_digit());
        let number = numbers.find_map(|it| it.parse::<u64>().ok()).filter(|_| !is_date);
        let is_period = number.is_some_and(|it| it <= u64::from(*limits::PERIOD.end()));
        if has(&["hash", "algo", "hmac", "digest", "suite", "crypto"]) || name.ends_with("sha") {
            Some(Self::Algorithm)
        } else if has(&["digit", "len", "size"]) && matches!(number, Some(4..=10)) {
            Some(Self::Digits)
        } else if has(&["count", "event", "factor", "imf"]) && number.is_some() {
            Some(Self::Counter)
        } else if (has(&["period", "interval", "step"]) && number.is_some())
            || (has(&["time", "sec", "duration", "refresh", "window", "valid"]) && is_period)
        {
            Some(Self::Period)
        } else {
            None
        }
    }

    /// The setting of which `value` is a typical value.
    pub fn by_value(value: &str) -> Option<Self> {
        let plain = field::plain(value);
        let hash = plain.trim_start_matches("hmac").strip_prefix("sha");
        match value {
            _ if field::kind(value).is_ok() => Some(Self::Type),
            _ if hash.is_some_and(|bits| bits.parse::<u16>().is_ok()) => Some(Self::Algorithm),
            _ if matches!(field::digits(value), Ok(6 | 8)) => Some(Self::Digits),
            _ if matches!(field::period(value), Ok(30 | 60)) => Some(Self::Period),
            _ => None,
        }
    }

    /// Whether `seed` has this setting from a default, and from neither the file nor a flag.
    pub fn is_open(self, seed: &Seed) -> bool {
        match self {
            Self::Type => seed.assumed.contains(&Parameter::Kind),
            Self::Algorithm => seed.assumed.contains(&Parameter::Algorithm),
            Self::Digits => seed.assumed.contains(&Parameter::Digits),
            Self::Period => seed.assumed.contains(&Parameter::Period),
            Self::Counter => seed.next == 0,
        }
    }

    /// Whether `seed` would be another if `value` were this setting.
    pub fn differs(self, value: &str, seed: &Seed) -> bool {
        let is_timed = seed.kind == DeviceKind::Totp;
        match self {
            Self::Type => field::kind(value) != Ok(seed.kind),
            Self::Algorithm => {
                field::algorithm(value) != Ok(seed.algorithm) && field::kind(value) != Ok(seed.kind)
            }
            Self::Digits => field::digits(value) != Ok(seed.digits),
            Self::Period => is_timed && field::period(value) != Ok(seed.period_seconds),
            Self::Counter => !is_timed && field::counter(value) != Ok(seed.next),
        }
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&format!("{self:?}").to_lowercase())
    }
}
