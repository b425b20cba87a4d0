//! A copy of sshd's configuration with some files changed, for sshd to judge.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::config;
use crate::error::{Error, Result};

/// Files, each with the text that it would have.
pub type Changes<'a> = [(&'a Path, Vec<u8>)];

pub struct Preview {
    directory: TempDir,
    /// The files that sshd would read. The copy of each is named by its index.
    originals: Vec<PathBuf>,
}

impl Preview {
    /// Copies `main` and all that it includes. Each line keeps its number.
    pub fn of(main: &Path, changes: &Changes<'_>) -> Result<Self> {
        let directory = TempDir::new().map_err(unwritable)?;
        let mut preview = Self { directory, originals: vec![main.into()] };
        let mut next = 0;
        while let Some(file) = preview.originals.get(next) {
            let text = match changes.iter().find(|(changed, _)| changed == file) {
                Some((_, text)) => String::from_utf8_lossy(text).into(),
                None => config::read(file)?,
            };
            let copy: String =
                text.lines().map(|it| preview.redirect(it, changes) + "\n").collect();
            fs::write(preview.copy(next), copy).map_err(unwritable)?;
            next += 1;
        }
        Ok(preview)
    }

    pub fn main(&self) -> PathBuf {
        self.copy(0)
    }

    /// Each copy, with the file that it stands for.
    pub fn copies(&self) -> impl Iterator<Item = (PathBuf, &Path)> {
        self.originals.iter().enumerate().map(|(index, file)| (self.copy(index), file.as_path()))
    }

    fn copy(&self, index: usize) -> PathBuf {
        self.directory.path().join(format!("{index}.conf"))
    }

    /// Returns `line`, or for an `Include` one that includes the copies.
    fn redirect(&mut self, line: &str, changes: &Changes<'_>) -> String {
        let Some(patterns) = config::included_by(line) else {
            return line.into();
        };
        let mut copies = String::new();
        for pattern in patterns {
            let mut files = config::expand(&pattern);
            let changed = changes.iter().map(|(file, _)| *file);
            files.extend(changed.filter(|file| config::covers(&pattern, file)).map(PathBuf::from));
            files.sort();
            files.dedup();
            for file in files {
                let index = self.originals.iter().position(|known| *known == file);
                let index = index.unwrap_or_else(|| {
                    self.originals.push(file);
                    self.originals.len() - 1
                });
                copies += &format!(" \"{}\"", self.copy(index).display());
            }
        }
        if copies.is_empty() { copies } else { format!("Include{copies}") }
    }
}

fn unwritable(cause: std::io::Error) -> Error {
    Error::file("write a preview in", &std::env::temp_dir(), cause)
}
