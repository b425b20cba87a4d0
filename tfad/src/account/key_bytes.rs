use std::fmt;

use data_encoding::{BASE64, HEXLOWER};
use hmac::{Hmac, KeyInit, Mac};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::random;

/// A key that wipes itself and stays out of `Debug` output. It is stored as base64.
#[derive(Clone)]
pub struct KeyBytes(Zeroizing<Vec<u8>>);

impl KeyBytes {
    pub fn random(length: usize) -> Result<Self, random::Error> {
        random::bytes(length).map(Self)
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// The first 128 bits of HMAC-SHA-256, in hex.
    pub fn hash(&self, message: &str) -> String {
        #[expect(clippy::expect_used, reason = "HMAC takes a key of any length")]
        let mac = Hmac::<Sha256>::new_from_slice(&self.0).expect("a key of any length");
        HEXLOWER.encode(&mac.chain_update(message).finalize().into_bytes()[..16])
    }

    /// An id that tells keys apart without revealing them.
    pub fn id(&self) -> String {
        self.hash("tfa key id")
    }
}

impl From<Vec<u8>> for KeyBytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Zeroizing::new(bytes))
    }
}

impl fmt::Debug for KeyBytes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("[key]")
    }
}

impl Serialize for KeyBytes {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.serialize_str(&Zeroizing::new(BASE64.encode(&self.0)))
    }
}

impl<'de> Deserialize<'de> for KeyBytes {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = Zeroizing::<String>::deserialize(input)?;
        let bytes = BASE64.decode(text.as_bytes());
        bytes.map(Self::from).map_err(|_| Error::custom("a key is not base64"))
    }
}
