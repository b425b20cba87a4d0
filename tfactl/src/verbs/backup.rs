use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use data_encoding::BASE64;
use tfad_api::admin::{Backup, ReadBackup};

use crate::context::Context;
use crate::error::{Answer, Error, Kind, Result};
use crate::transit::TransitKey;
use crate::ui::output::{count, escape};
use crate::ui::passphrase::{self, AGE_HEADER};

/// Write the whole registry to a file, encrypted with age
///
/// The file is enough to rebuild this host, even without its key. Logins go on meanwhile. With
/// neither option, a passphrase is asked for.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tfactl backup tfa.age --passphrase-file /root/passphrase\n  \
                        tfactl backup tfa.age --recipient \"$(age-keygen -y key.txt)\"")]
pub struct Args {
    /// A new file, or an earlier backup, which is replaced once the new one is whole
    file: PathBuf,
    /// Encrypt with the passphrase on this file's first line
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    /// Encrypt to this age public key; may be given several times
    #[arg(long, value_name = "KEY", conflicts_with = "passphrase_file")]
    recipient: Vec<String>,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let failed = |cause| Error::file("write", &self.file, cause);
        let replaces_backup = holds_backup(&self.file)?;
        let directory = self.file.parent().filter(|parent| !parent.as_os_str().is_empty());
        let directory = directory.unwrap_or(Path::new("."));
        let mut draft = tempfile::NamedTempFile::new_in(directory)
            .map_err(|cause| failed(cause.kind().into()))?;

        let passphrase = match &self.passphrase_file {
            Some(file) => Some(passphrase::from_file(file)?),
            None if self.recipient.is_empty() => Some(passphrase::choose()?),
            None => None,
        };
        let transit = passphrase.map(|passphrase| (TransitKey::generate(), passphrase));
        let mut recipients = self.recipient;
        recipients.extend(transit.iter().map(|(key, _)| key.recipient()));
        let made = context.call(&Backup { passphrase: None, recipients })?;
        // A host that has lost its state starts afresh, and a timer would then destroy the way back.
        if replaces_backup && made.device_count + made.unassigned_token_count == 0 {
            let file = self.file.display();
            let message = format!("the registry holds no device, so {file} is not replaced");
            return Err(Error::new(Kind::Exists, message).hint(
                "If the devices were lost, tfactl restore brings them back. Otherwise name a new file.",
            ));
        }
        let mut file = download(context)?;
        if let Some((key, passphrase)) = &transit {
            file = key.to_passphrase(&file, passphrase)?;
        }
        draft.write_all(&file).map_err(failed)?;
        draft.as_file().sync_all().map_err(failed)?;
        draft.persist(&self.file).map_err(|error| failed(error.error))?;
        File::open(directory).and_then(|it| it.sync_all()).map_err(failed)?;

        let mut text = format!(
            "Saved {} with {}",
            count(made.account_count, "account"),
            count(made.device_count, "device")
        );
        if made.unassigned_token_count > 0 {
            text += &format!(", and {},", count(made.unassigned_token_count, "unassigned token"));
        }
        text += &format!(" to {}.", escape(&self.file.display().to_string()));
        context.out.done(&made, text)
    }
}

fn download(context: &mut Context) -> Result<Vec<u8>> {
    let mut file = Vec::new();
    loop {
        let piece = context.call(&ReadBackup { offset: file.len() })?.data;
        if piece.is_empty() {
            return Ok(file);
        }
        file.extend(BASE64.decode(piece.as_bytes()).map_err(Error::failure)?);
    }
}

/// Whether `path` holds an earlier backup. Fails if it holds anything else.
fn holds_backup(path: &Path) -> Result<bool> {
    let Ok(metadata) = path.symlink_metadata() else {
        return Ok(false);
    };
    // Renaming over /dev/stdout or the like would replace the device.
    if !metadata.is_file() {
        let cause = io::Error::other("it is not a regular file");
        return Err(Error::file("write", path, cause));
    }
    let mut start = Vec::new();
    File::open(path)
        .and_then(|file| file.take(AGE_HEADER.len() as u64).read_to_end(&mut start))
        .map_err(|cause| Error::file("read", path, cause))?;
    match start.as_slice() {
        [] => Ok(false),
        AGE_HEADER => Ok(true),
        _ => {
            let message = format!("{} is no backup, so it is not replaced", path.display());
            Err(Error::new(Kind::Exists, message).hint("Name another file for the backup. A passphrase's file goes after --passphrase-file."))
        }
    }
}
