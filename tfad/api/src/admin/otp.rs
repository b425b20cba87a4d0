//! The parameters of one-time passwords.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub enum Algorithm {
    #[default]
    HmacSHA1,
    HmacSHA256,
    HmacSHA512,
}

impl Algorithm {
    /// The name in an `otpauth://` URI.
    pub fn hash_name(self) -> &'static str {
        match self {
            Self::HmacSHA1 => "SHA1",
            Self::HmacSHA256 => "SHA256",
            Self::HmacSHA512 => "SHA512",
        }
    }
}

impl FromStr for Algorithm {
    type Err = String;

    /// Parses the name of a hash: `HmacSHA256`, `HMAC-SHA-256`, `sha256` and the like.
    fn from_str(text: &str) -> Result<Self, String> {
        let plain = text.to_ascii_uppercase().replace(['-', '_', ' '], "");
        [Self::HmacSHA1, Self::HmacSHA256, Self::HmacSHA512]
            .into_iter()
            .find(|known| plain.strip_prefix("HMAC").unwrap_or(&plain) == known.hash_name())
            .ok_or_else(|| {
                format!("unknown algorithm {text:?}; use HmacSHA1, HmacSHA256 or HmacSHA512")
            })
    }
}

impl TryFrom<String> for Algorithm {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Hmac{}", self.hash_name())
    }
}

/// What moves a device from one code to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeviceKind {
    /// The clock (RFC 6238).
    Totp,
    /// A counter (RFC 4226).
    Hotp,
}
