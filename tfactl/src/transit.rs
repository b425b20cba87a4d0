//! A backup's passphrase is applied here, and not in the daemon.
//!
//! Turning a passphrase into a key takes 256 MiB, which the daemon that every login needs should
//! not risk. So between tfactl and the daemon, the file is encrypted to a key that is used once.

use std::io::{self, Read};

use age::secrecy::{ExposeSecret, SecretString};
use age::{DecryptError, Decryptor, Encryptor, Identity, Recipient, pq, scrypt};
use tfad_api::admin::{MOST_WORK_FACTOR, WORK_FACTOR};
use tfad_api::secret::Secret;

use crate::error::{Error, Kind, Result};

pub struct TransitKey(pq::Identity);

impl TransitKey {
    pub fn generate() -> Self {
        Self(pq::Identity::generate())
    }

    pub fn recipient(&self) -> String {
        self.0.to_public().to_string()
    }

    pub fn identity(&self) -> Secret {
        self.0.to_string().expose_secret().into()
    }

    /// Encrypts with the passphrase what was encrypted to this key.
    pub fn to_passphrase(&self, file: &[u8], passphrase: &Secret) -> Result<Vec<u8>> {
        let mut recipient = scrypt::Recipient::new(SecretString::from(passphrase.expose()));
        recipient.set_work_factor(WORK_FACTOR);
        encrypt(decrypt(file, &self.0)?, &recipient)
    }

    /// Encrypts to this key what was encrypted with the passphrase.
    pub fn take_over(&self, file: &[u8], passphrase: &Secret) -> Result<Vec<u8>> {
        let mut identity = scrypt::Identity::new(SecretString::from(passphrase.expose()));
        identity.set_max_work_factor(MOST_WORK_FACTOR);
        encrypt(decrypt(file, &identity)?, &self.0.to_public())
    }
}

pub fn has_passphrase(file: &[u8]) -> bool {
    Decryptor::new_buffered(file).is_ok_and(|file| file.is_scrypt())
}

fn decrypt(file: &[u8], identity: &dyn Identity) -> Result<impl Read> {
    let plain = Decryptor::new_buffered(file).and_then(|it| it.decrypt([identity].into_iter()));
    plain.map_err(|error| match error {
        DecryptError::DecryptionFailed | DecryptError::NoMatchingKeys => {
            Error::new(Kind::Invalid, "the passphrase does not open this backup")
        }
        DecryptError::InvalidHeader | DecryptError::InvalidMac | DecryptError::Io(_) => damaged(),
        other => Error::new(Kind::Invalid, format!("age: {other}")),
    })
}

fn encrypt(mut plain: impl Read, recipient: &dyn Recipient) -> Result<Vec<u8>> {
    let encryptor = Encryptor::with_recipients([recipient].into_iter()).map_err(Error::failure)?;
    let mut writer = encryptor.wrap_output(Vec::new()).map_err(Error::failure)?;
    io::copy(&mut plain, &mut writer).map_err(|_| damaged())?;
    writer.finish().map_err(Error::failure)
}

fn damaged() -> Error {
    Error::new(Kind::Invalid, "the backup is cut off or damaged")
}
