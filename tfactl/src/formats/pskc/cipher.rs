//! The encrypted values of a PSKC file: AES-CBC and a MAC, under a shared key or a passphrase.

use std::collections::HashMap;

use aes::cipher::{Block, BlockModeDecrypt, KeyIvInit};
use aes::{Aes128, Aes192, Aes256};
use clap::ValueEnum;
use hmac::{EagerHash, Hmac, KeyInit, Mac};
use roxmltree::{Node, NodeId};
use sha1::Sha1;
use sha2::{Sha224, Sha256, Sha384, Sha512};
use zeroize::Zeroizing;

use super::xml::{Element, Lines, last_word};
use crate::formats::field::{self, Bytes};
use crate::formats::{Options, SecretEncoding, text};

const BLOCK: usize = 16;
const MOST_ITERATIONS: u32 = 10_000_000;
const NUMBERS: [&str; 4] = ["Counter", "Time", "TimeInterval", "TimeDrift"];

/// How a number was written before it was encrypted. Writers differ, and no file says which.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum NumberEncoding {
    /// Decimal digits
    Text,
    /// Bytes, the highest first
    Binary,
}

/// The file's decrypted values. All are decrypted at once, so that one wrong MAC refuses the whole
/// file.
pub struct Plaintexts {
    values: HashMap<NodeId, Bytes>,
    numbers: NumberEncoding,
}

impl Plaintexts {
    pub fn of(
        root: Node<'_, '_>,
        options: &Options,
        lines: &mut Lines<'_>,
    ) -> Result<Self, String> {
        let values = decrypt_all(root, options, lines)?;
        let numbers = options.number_encoding.map_or_else(|| number_encoding(root, &values), Ok)?;
        Ok(Self { values, numbers })
    }

    pub fn bytes(&self, value: Node<'_, '_>) -> Result<Bytes, String> {
        let plain = || value.at(&["PlainValue"])?.base64();
        let bytes = self.values.get(&value.id()).cloned().or_else(plain);
        bytes.ok_or_else(|| "the secret is not base64".into())
    }

    /// Returns an encrypted number as decimal text.
    pub fn number(&self, value: Node<'_, '_>) -> Result<String, String> {
        let name = value.tag_name().name();
        let number = match (self.values.get(&value.id()), self.numbers) {
            (Some(bytes), NumberEncoding::Text) => Some(String::from_utf8_lossy(bytes).into()),
            (Some(bytes), NumberEncoding::Binary) if bytes.len() <= size_of::<u64>() => {
                let number = bytes.iter().fold(0, |sum, &it| sum << 8 | u64::from(it));
                Some(number.to_string())
            }
            (Some(_), NumberEncoding::Binary) => None,
            (None, _) => value.text_at(&["PlainValue"]),
        };
        number.ok_or_else(|| format!("{name} holds no number"))
    }
}

fn decrypt_all(
    root: Node<'_, '_>,
    options: &Options,
    lines: &mut Lines<'_>,
) -> Result<HashMap<NodeId, Bytes>, String> {
    let encrypted = |value| Some((value, Element::at(value, &["EncryptedValue"])?));
    let values: Vec<_> = root.descendants().filter_map(encrypted).collect();
    let mut plaintexts = HashMap::new();
    let Some(&(_, first)) = values.first() else {
        return Ok(plaintexts);
    };
    let (key, what) = key(root, options)?;
    let Some(method) = root.at(&["MACMethod"]) else {
        // Other ciphers need no MAC, so such a file is refused for its cipher.
        decrypt(first, &key)?;
        return Err("it has no MACMethod, so a wrong key or a change would go unnoticed\n\
                    Ask the vendor for a file with MACs"
            .into());
    };
    let wrong = format!("the {what} is wrong, or the file was changed");
    let hash = Hash::named(method.value("Algorithm").unwrap_or_default())?;
    let mac_key = method.at(&["MACKey"]).ok_or("it does not hold its MAC key")?;
    let mac_key = unpad(decrypt(mac_key, &key)?).ok_or(&wrong)?;
    for (value, sealed) in values {
        let line = lines.at(value);
        let Some(tag) = value.at(&["ValueMAC"]) else {
            return Err(format!("the MAC at line {line} is missing"));
        };
        let tag = tag.base64().unwrap_or_default();
        if !(hash.verify)(&mac_key, &ciphertext(sealed)?, &tag) {
            return Err(format!("the MAC at line {line} fails: {wrong}"));
        }
        let Some(plaintext) = unpad(decrypt(sealed, &key)?) else {
            return Err(format!("line {line} does not decrypt: {wrong}"));
        };
        plaintexts.insert(value.id(), plaintext);
    }
    Ok(plaintexts)
}

/// Decides whether the encrypted numbers are text or binary. The digit 0 is also the byte 48. A
/// counter read too low makes used codes work again, and one read too high never comes down. So
/// only a number that cannot be text decides it.
fn number_encoding(
    root: Node<'_, '_>,
    values: &HashMap<NodeId, Bytes>,
) -> Result<NumberEncoding, &'static str> {
    let numbers = root
        .descendants()
        .flat_map(|parent| NUMBERS.into_iter().flat_map(move |name| parent.all(name)));
    let mut encrypted = numbers.filter_map(|it| values.get(&it.id())).peekable();
    let could_be_text = |bytes: &Bytes| {
        let digits = bytes.strip_prefix(b"-").unwrap_or(bytes);
        !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
    };
    if encrypted.peek().is_some() && encrypted.all(could_be_text) {
        return Err("its encrypted numbers could be text or binary\n\
                    Say which with --number-encoding. With --dry-run, each shows its counters");
    }
    Ok(NumberEncoding::Binary)
}

/// The file's key, and what the user calls the thing that it comes from.
fn key(root: Node<'_, '_>, options: &Options) -> Result<(Bytes, &'static str), String> {
    let find = |name| {
        let mut nodes = root.at(&["EncryptionKey"])?.descendants();
        nodes.find(|node| node.is(name))
    };
    if find("X509Data").or_else(|| find("KeyValue")).is_some() {
        return Err("it is encrypted to a certificate, which tfactl cannot open\n\
                    Ask the vendor for a file under a shared key or a passphrase"
            .into());
    }
    match (find("PBKDF2-params"), &options.passphrase, &options.key) {
        (Some(parameters), Some(passphrase), _) => {
            Ok((derive(parameters, passphrase)?, "passphrase"))
        }
        (_, _, Some(key)) => Ok((shared_key(key)?, "key")),
        (Some(_), None, None) => Err("it is encrypted with a passphrase\n\
                                      Put that in a file, and name it with --passphrase-file"
            .into()),
        (None, _, None) => Err("it is encrypted with a shared key\n\
                                Put that in a file, in hexadecimal, and name it with --key-file"
            .into()),
    }
}

/// Reads a key file, which holds hexadecimal text or else the key's own bytes.
fn shared_key(file: &[u8]) -> Result<Bytes, String> {
    let hex = text::decode(file, None).and_then(|it| SecretEncoding::Hex.decode(&it.content));
    let readings = hex.into_iter().chain([Zeroizing::new(file.to_vec())]);
    let mut keys = readings.filter(|key| matches!(key.len(), 16 | 24 | 32));
    keys.next().ok_or_else(|| "the key file must hold 32, 48 or 64 hexadecimal digits".into())
}

fn derive(parameters: Node<'_, '_>, file: &[u8]) -> Result<Bytes, String> {
    let passphrase =
        text::passphrase(file).map_err(|cause| format!("the passphrase file: {cause}"))?;
    let salt = parameters.at(&["Salt", "Specified"]).and_then(Element::base64);
    let salt = salt.ok_or("its PBKDF2 salt is missing or not base64")?;
    let iterations = parameters.text_at(&["IterationCount"]).unwrap_or_default();
    let iterations = field::number("IterationCount", &iterations, 1..=MOST_ITERATIONS)?;
    let length = parameters.text_at(&["KeyLength"]);
    let length = length.map_or(Ok(16), |it| field::number("KeyLength", &it, 16..=32))?;
    let named = parameters.at(&["PRF"]).and_then(|prf| prf.value("Algorithm"));
    let named = named.map(String::from).or(parameters.text_at(&["PRF"]));
    let hash = Hash::named(named.as_deref().unwrap_or("hmac-sha1"))?;
    let mut key = Zeroizing::new(vec![0; length]);
    (hash.derive)(passphrase.expose().as_bytes(), &salt, iterations, &mut key);
    Ok(key)
}

/// The two uses of one HMAC: the MAC of a value, and deriving a key from a passphrase.
struct Hash {
    derive: fn(&[u8], &[u8], u32, &mut [u8]),
    verify: fn(&[u8], &[u8], &[u8]) -> bool,
}

impl Hash {
    fn named(uri: &str) -> Result<Self, String> {
        Ok(match last_word(uri).as_str() {
            "hmac-sha1" => Self::of::<Sha1>(),
            "hmac-sha224" => Self::of::<Sha224>(),
            "hmac-sha256" => Self::of::<Sha256>(),
            "hmac-sha384" => Self::of::<Sha384>(),
            "hmac-sha512" => Self::of::<Sha512>(),
            other => return Err(format!("it uses the MAC {other:?}, which tfactl lacks")),
        })
    }

    fn of<D: EagerHash>() -> Self {
        Self {
            derive: pbkdf2::pbkdf2_hmac::<D>,
            verify: |key, message, tag| {
                let mac = Hmac::<D>::new_from_slice(key);
                mac.is_ok_and(|mac| mac.chain_update(message).verify_slice(tag).is_ok())
            },
        }
    }
}

/// Returns the ciphertext of a value, with the IV in front.
fn ciphertext(sealed: Node<'_, '_>) -> Result<Bytes, &'static str> {
    sealed
        .at(&["CipherData", "CipherValue"])
        .and_then(Element::base64)
        .ok_or("an encrypted value is not base64")
}

/// Decrypts a value, without removing its padding.
fn decrypt(sealed: Node<'_, '_>, key: &[u8]) -> Result<Bytes, String> {
    fn cbc<C: KeyIvInit + BlockModeDecrypt>(key: &[u8], iv: &[u8], data: &mut [u8]) -> Option<()> {
        let (blocks, _) = Block::<C>::slice_as_chunks_mut(data);
        C::new_from_slices(key, iv).ok()?.decrypt_blocks(blocks);
        Some(())
    }
    let method = sealed.at(&["EncryptionMethod"]).and_then(|it| it.value("Algorithm"));
    let method = last_word(method.unwrap_or_default());
    let run = match method.as_str() {
        "aes128-cbc" => cbc::<cbc::Decryptor<Aes128>>,
        "aes192-cbc" => cbc::<cbc::Decryptor<Aes192>>,
        "aes256-cbc" => cbc::<cbc::Decryptor<Aes256>>,
        _ => {
            return Err(format!("it uses the cipher {method:?}; tfactl reads AES-CBC"));
        }
    };
    let whole = ciphertext(sealed)?;
    if whole.len() < 2 * BLOCK || whole.len() % BLOCK != 0 {
        return Err("an encrypted value is cut off".into());
    }
    let (iv, data) = whole.split_at(BLOCK);
    let mut data = Zeroizing::new(data.to_vec());
    let bits = key.len() * 8;
    run(key, iv, &mut data).ok_or_else(|| format!("a key of {bits} bits does not fit {method}"))?;
    Ok(data)
}

/// Removes the padding. XML Encryption defines only its last byte, which gives its length.
fn unpad(mut padded: Bytes) -> Option<Bytes> {
    let count = padded.last().copied().filter(|it| (1..=16).contains(it))?;
    let length = padded.len().checked_sub(count.into())?;
    padded.truncate(length);
    Some(padded)
}
