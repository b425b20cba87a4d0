//! What the user sees and types: output, prompts, QR codes and the manual page.

pub(crate) mod agent;
pub(crate) mod key;
pub(crate) mod login;
pub mod manual;
pub mod output;
pub(crate) mod passphrase;
pub(crate) mod progress;
pub(crate) mod qr;
pub mod terminal;
pub mod time;
