use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use data_encoding::BASE64;
use tfad_api::admin::{BACKUP_PIECE, LARGEST_BACKUP, Restore, Restored, WriteBackup};

use crate::context::Context;
use crate::error::{Answer, Error, Result};
use crate::transit::{self, TransitKey};
use crate::ui::output::{count, escape};
use crate::ui::{passphrase, time};

/// Merge a backup into the registry, all of it or nothing
///
/// No counter moves back, and no spent code, replaced recovery code or removed device returns.
/// Where the registry is lost, this starts it again. With neither --passphrase-file nor
/// --identity, a passphrase is asked for.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tfactl restore tfa.age --passphrase-file /root/passphrase\n  \
                        tfactl restore tfa.age --identity key.txt --dry-run"
)]
pub struct Args {
    /// A file that `tfactl backup` wrote
    file: PathBuf,
    /// Decrypt with the passphrase on this file's first line
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    /// Decrypt with the age private key in this file
    #[arg(long, value_name = "FILE", conflicts_with = "passphrase_file")]
    identity: Option<PathBuf>,
    /// If no key opens the registry, discard it and start from the backup
    #[arg(long)]
    key_lost: bool,
    /// Report what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let failed = |cause| Error::file("read", &self.file, cause);
        let file = File::open(&self.file).map_err(failed)?;
        if file.metadata().map_err(failed)?.len() > LARGEST_BACKUP as u64 {
            return Err(failed(std::io::Error::other("a backup takes at most 1 GiB")));
        }
        let mut identities = self.identity.as_deref().map(passphrase::whole_file).transpose()?;
        let mut passphrase = match &self.passphrase_file {
            Some(file) => Some(passphrase::from_file(file)?),
            None if identities.is_none() => Some(passphrase::ask("Passphrase: ")?),
            None => None,
        };

        let mut backup = Vec::new();
        // One byte too many, for the daemon to refuse: a pipe does not tell its size.
        let mut file = file.take(LARGEST_BACKUP as u64 + 1);
        file.read_to_end(&mut backup).map_err(failed)?;
        if let Some(passphrase) = passphrase.take_if(|_| transit::has_passphrase(&backup)) {
            let key = TransitKey::generate();
            backup = key.take_over(&backup, &passphrase)?;
            identities = Some(key.identity());
        }
        for (index, piece) in backup.chunks(BACKUP_PIECE).enumerate() {
            context
                .call(&WriteBackup { offset: index * BACKUP_PIECE, data: BASE64.encode(piece) })?;
        }
        let Self { key_lost, dry_run, .. } = self;
        let restored = context.call(&Restore { passphrase, identities, key_lost, dry_run })?;
        context.out.done(&restored, report(&restored))
    }
}

fn report(restored: &Restored) -> String {
    let mut lines = vec![
        format!(
            "{} the backup made on {} at {}.",
            if restored.dry_run { "Would restore" } else { "Restored" },
            escape(&restored.from_host),
            time::local(restored.made),
        ),
        format!(
            "{} added, {} already here, {} left out because they were removed.",
            count(restored.devices_added, "device"),
            restored.devices_known,
            restored.devices_removed,
        ),
    ];
    if restored.conflict_count > 0 {
        lines.push(format!("{}:", count(restored.conflict_count, "conflict")));
    }
    let conflicts = restored.conflicts.iter();
    lines.extend(conflicts.map(|it| escape(&format!("  {}: {}", it.record, it.detail))));
    lines.join("\n")
}
