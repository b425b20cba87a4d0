//! The token with which a host joins: `tfa1.`, the fingerprint of the verifier's key, a secret,
//! and a checksum that tells a damaged token from an impostor.

use data_encoding::{BASE64URL_NOPAD, HEXLOWER};
use sha2::{Digest, Sha256};
use tfad_api::secret::Secret;
use zeroize::Zeroizing;

use crate::account::KeyBytes;

const PREFIX: &str = "tfa1.";
const FINGERPRINT_BYTES: usize = 32;
pub const SECRET_BYTES: usize = 24;
const CHECKSUM_BYTES: usize = 4;

pub struct Token {
    pub verifier_key: String,
    pub secret: KeyBytes,
}

impl Token {
    pub fn text(&self) -> Secret {
        let fingerprint = HEXLOWER.decode(self.verifier_key.as_bytes()).unwrap_or_default();
        let body = Zeroizing::new([&fingerprint, self.secret.expose()].concat());
        let whole = Zeroizing::new([&body, &Sha256::digest(&*body)[..CHECKSUM_BYTES]].concat());
        format!("{PREFIX}{}", BASE64URL_NOPAD.encode(&whole)).into()
    }

    /// Finds the token in a text, which may be all that `tfactl host invite` printed.
    pub fn find(text: &str) -> Result<Self, &'static str> {
        let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c));
        let is_long = |word: &&str| word.len() > 2 * PREFIX.len() && !word.contains('.');
        let encoded = words.find_map(|word| word.strip_prefix(PREFIX).filter(is_long));
        let encoded = encoded.ok_or("there is no token in it; a token starts with tfa1.")?;
        let whole = Zeroizing::new(BASE64URL_NOPAD.decode(encoded.as_bytes()).unwrap_or_default());
        let (body, _) = whole
            .split_at_checked(FINGERPRINT_BYTES + SECRET_BYTES)
            .filter(|(body, checksum)| **checksum == Sha256::digest(body)[..CHECKSUM_BYTES])
            .ok_or("the token is cut off or mistyped")?;
        let (fingerprint, secret) = body.split_at(FINGERPRINT_BYTES);
        Ok(Self { verifier_key: HEXLOWER.encode(fingerprint), secret: secret.to_vec().into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text() -> String {
        let token = Token { verifier_key: "ab".repeat(32), secret: vec![7; SECRET_BYTES].into() };
        token.text().expose().into()
    }

    #[test]
    fn a_token_is_found_in_json_and_among_other_words() {
        let token = text();
        for file in [
            format!("{token}\r\n"),
            format!("{{\"token\":\"{token}\"}}"),
            format!("tfactl join tfa1.example-company.org:7443\n  {token}\n"),
        ] {
            let found = Token::find(&file).unwrap();
            assert_eq!((found.verifier_key, found.secret.expose()[0]), ("ab".repeat(32), 7));
        }
    }

    #[test]
    fn no_token_with_a_character_changed_or_missing_is_taken() {
        let token = text();
        for at in 0..token.len() {
            let other = if &token[at..=at] == "A" { "B" } else { "A" };
            for replacement in [other, ""] {
                let mut changed = token.clone();
                changed.replace_range(at..=at, replacement);
                assert!(Token::find(&changed).is_err(), "{changed}");
            }
        }
    }
}
