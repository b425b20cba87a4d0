//! A user's phone. Its codes come from `oathtool`, never from the product's own code.

use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::run;

pub fn unix_time() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    elapsed.as_secs() as i64
}

/// A TOTP device.
///
/// Under the default window [`code`](Self::code) and then [`next_code`](Self::next_code) both
/// pass, wherever a step ends. To replay a code, keep it: a second call may be in the next step.
#[derive(Clone, Debug)]
pub struct Device {
    /// Base32.
    pub secret: String,
    /// `SHA1`, `SHA256` or `SHA512`.
    pub algorithm: String,
    pub digits: usize,
    pub period: i64,
    pub recovery_codes: Vec<String>,
}

impl Device {
    /// A device with the usual parameters.
    pub fn new(secret: &str) -> Self {
        Self::from_uri(&format!("otpauth://totp/test?secret={secret}"))
    }

    /// What an app makes of an `otpauth://` URI.
    #[track_caller]
    pub fn from_uri(uri: &str) -> Self {
        assert!(uri.starts_with("otpauth://totp/"), "not a TOTP URI: {uri}");
        let (_, query) = uri.trim_end().split_once('?').unwrap();
        let field = |name: &str| {
            query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
        };
        Self {
            secret: field("secret").unwrap().into(),
            algorithm: field("algorithm").unwrap_or("SHA1").into(),
            digits: field("digits").map_or(6, |digits| digits.parse().unwrap()),
            period: field("period").map_or(30, |period| period.parse().unwrap()),
            recovery_codes: Vec::new(),
        }
    }

    /// From the output of `tfactl enroll --json`.
    #[track_caller]
    pub fn from_json(enrolment: &serde_json::Value) -> Self {
        let codes = enrolment["recovery_codes"].clone();
        Self {
            recovery_codes: serde_json::from_value(codes).unwrap(),
            ..Self::from_uri(enrolment["uri"].as_str().unwrap())
        }
    }

    pub fn code(&self) -> String {
        self.code_at(unix_time())
    }

    pub fn next_code(&self) -> String {
        self.code_at(unix_time() + self.period)
    }

    pub fn code_at(&self, time: i64) -> String {
        self.codes_from(time, 1).remove(0)
    }

    /// A well-formed code that the device shows at no time within two days of now.
    pub fn wrong_code(&self) -> String {
        let span = 2 * 24 * 3600;
        let shown = self.codes_from(unix_time() - span, 2 * span / self.period);
        let mut candidates = (0..).map(|number| format!("{number:0width$}", width = self.digits));
        candidates.find(|code| !shown.contains(code)).unwrap()
    }

    /// The codes of `count` steps in a row.
    pub fn codes_from(&self, time: i64, count: i64) -> Vec<String> {
        let mut oathtool = Command::new("oathtool");
        oathtool.args([
            format!("--totp={}", self.algorithm),
            format!("--digits={}", self.digits),
            format!("--time-step-size={}s", self.period),
            format!("--now=@{time}"),
            format!("--window={}", count - 1),
        ]);
        oathtool.args(["--base32", &self.secret]);
        let codes = run(oathtool, "").ok().stdout;
        codes.lines().map(str::to_owned).collect()
    }
}
