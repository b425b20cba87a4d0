//! The web page of tfa. It holds no key and decides nothing: [`routes`] turns each request into a
//! call to tfad, and the reply into one of the [`pages`].
#![forbid(unsafe_code)]

mod html;
mod limits;
mod pages;
mod routes;
mod server;
pub mod start;
mod tls;

use std::io::{self, Write};

/// Writes a line to the log. No line may hold a request's path or body, which hold a link's secret.
fn log(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "tfa-web: {message}");
}
