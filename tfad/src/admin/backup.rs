//! Backups and restores, and changing the sealing key.

use data_encoding::BASE64;
use tfad_api::admin::{
    BACKUP_PIECE, Backup, BackupMade, BackupPiece, Done, LARGEST_BACKUP, ReadBackup, Rekey,
    Rekeyed, Restore, Restored, WriteBackup,
};
use tfad_api::audit::{Event, EventKind};

use super::{Fault, Reply, Session};
use crate::backup::{self, Header, Writer};
use crate::clock::whole_second;
use crate::registry;

pub fn backup(session: &mut Session<'_>, call: Backup) -> Reply<BackupMade> {
    let registry = &session.running()?.registry;
    let entries = registry.snapshot()?;
    let header = Header {
        // Read after the records, in case another host migrates in between.
        format: registry.format()?,
        source: registry.source(),
        made: whole_second(session.daemon.clock.now().wall),
    };
    let mut writer = Writer::new(call.passphrase.as_ref(), &call.recipients, &header)?;
    let mut made = BackupMade::default();
    for entry in entries {
        let entry = entry?;
        let devices = entry.account.devices.len() as u64;
        if entry.record.starts_with("token:") {
            made.unassigned_token_count += devices;
        } else {
            made.account_count += devices.min(1);
            made.device_count += devices;
        }
        writer.add(&entry)?;
    }
    session.file = writer.finish()?;
    // Not through the store alone: a failing disk is when a backup is wanted most.
    session.record(EventKind::Backup);
    Ok(made)
}

pub fn read_backup(session: &mut Session<'_>, call: ReadBackup) -> Reply<BackupPiece> {
    let rest = session.file.get(call.offset..).unwrap_or_default();
    let data = BASE64.encode(&rest[..rest.len().min(BACKUP_PIECE)]);
    Ok(BackupPiece { data })
}

pub fn write_backup(session: &mut Session<'_>, call: WriteBackup) -> Reply<Done> {
    let invalid = Fault::invalid;
    let piece =
        BASE64.decode(call.data.as_bytes()).map_err(|_| invalid("a piece is not base64"))?;
    if call.offset > session.file.len() {
        return Err(invalid("a piece is missing"));
    }
    if call.offset + piece.len() > LARGEST_BACKUP {
        return Err(invalid("a backup takes at most 1 GiB"));
    }
    session.file.truncate(call.offset);
    session.file.extend(piece);
    Ok(Done {})
}

pub fn restore(session: &mut Session<'_>, call: Restore) -> Reply<Restored> {
    let file = std::mem::take(&mut session.file);
    let mut backup = backup::open(&file, call.passphrase.as_ref(), call.identities.as_ref())?;
    let header = &backup.header;
    let event = Event {
        detail: Some(format!("a backup made on {} at {}", header.source.host, header.made)),
        ..session.event(EventKind::Restore, None)
    };
    let registry = &session.running()?.registry;
    match registry.restore(&mut backup, call.key_lost, call.dry_run, event) {
        Err(registry::Error::Backup(error)) => Err(error.into()),
        restored => Ok(restored?),
    }
}

pub fn rekey(session: &mut Session<'_>, call: Rekey) -> Reply<Rekeyed> {
    let registry = &session.running()?.registry;
    let path = if call.prepare {
        registry.prepare_key()?
    } else {
        registry.rekey(session.event(EventKind::Rekey, None))?
    };
    Ok(Rekeyed { key_file: path.display().to_string(), in_use: !call.prepare })
}

impl From<backup::Error> for Fault {
    fn from(error: backup::Error) -> Self {
        Self::invalid(error)
    }
}
