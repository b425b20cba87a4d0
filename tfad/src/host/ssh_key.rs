//! The keys in sshd's `SSH_AUTH_INFO_0`.

use data_encoding::{BASE64, BASE64_NOPAD};
use sha2::{Digest, Sha256};

use crate::verifier::SshKey;

/// Reads `publickey TYPE BASE64`.
pub fn parse(line: &str) -> Option<SshKey> {
    let mut words = line.strip_prefix("publickey ")?.split(' ');
    let (kind, blob) = (words.next()?, BASE64.decode(words.next()?.as_bytes()).ok()?);
    let blob = certified_key(kind, &blob).unwrap_or(blob);
    Some(SshKey {
        is_hardware: kind.starts_with("sk-"),
        fingerprint: format!("SHA256:{}", BASE64_NOPAD.encode(&Sha256::digest(blob))),
    })
}

/// The key in a certificate, which is what `ssh-keygen -l` hashes. A certificate starts with its
/// type, a nonce and the key's fields, each after its length.
fn certified_key(kind: &str, certificate: &[u8]) -> Option<Vec<u8>> {
    let kind = kind.strip_suffix("-cert-v01@openssh.com")?;
    let (suffix, fields) = match kind {
        "ssh-ed25519" => ("", 1),
        "sk-ssh-ed25519" => ("@openssh.com", 2),
        "sk-ecdsa-sha2-nistp256" => ("@openssh.com", 3),
        _ if kind == "ssh-rsa" || kind.starts_with("ecdsa-") => ("", 2),
        _ => return None,
    };
    let end_of = |count| {
        (0..count).try_fold(0usize, |at, _| {
            let length = u32::from_be_bytes(*certificate.get(at..)?.first_chunk()?);
            (at + 4).checked_add(length as usize)
        })
    };
    let name = [kind, suffix].concat();
    let key = certificate.get(end_of(2)?..end_of(2 + fields)?)?;
    Some([&(name.len() as u32).to_be_bytes(), name.as_bytes(), key].concat())
}
