//! What an override file says. `touch` makes an empty one; `tfactl override` writes its terms.

use std::fmt;

/// Bytes that a file may hold.
pub const LONGEST: usize = 63;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Terms {
    /// The Unix time at which the override stops counting.
    pub expires: Option<i64>,
    /// The uid that had the account's name when the file was placed.
    pub uid: Option<u32>,
}

impl Terms {
    /// Parses an override file. Returns `None` if any line is not understood, since it may be a
    /// restriction.
    pub fn parse(text: &str) -> Option<Self> {
        let mut terms = Self::default();
        for line in text.split_whitespace() {
            match line.split_once('=')? {
                ("expires", time) => terms.expires = Some(time.parse().ok()?),
                ("uid", uid) => terms.uid = Some(uid.parse().ok()?),
                _ => return None,
            }
        }
        (text.len() <= LONGEST).then_some(terms)
    }
}

impl fmt::Display for Terms {
    fn fmt(&self, file: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(expires) = self.expires {
            writeln!(file, "expires={expires}")?;
        }
        self.uid.map_or(Ok(()), |uid| writeln!(file, "uid={uid}"))
    }
}
