//! An enrolment's QR code, for the terminal and as a picture file.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use qrcode::render::svg;
use qrcode::{Color, EcLevel, QrCode};
use zeroize::Zeroizing;

use crate::error::{Error, Kind, Result};

/// The escape codes for white on black. A theme may redefine the first 16 colours, but not these.
const INK: &str = "\x1b[97;40m\x1b[38;5;231m\x1b[48;5;16m";
const RESET: &str = "\x1b[0m";
/// The width of the light border around the code. A terminal has few lines, so its border is
/// narrower.
const TERMINAL_MARGIN: usize = 2;
const PICTURE_MARGIN: usize = 4;
const PIXELS_PER_MODULE: usize = 8;

pub struct Qr(QrCode);

impl Qr {
    pub fn new(uri: &str) -> Result<Self> {
        let code = QrCode::with_error_correction_level(uri, EcLevel::L);
        let code = code.map_err(|cause| Error::failure(format!("cannot make a QR code: {cause}")));
        Ok(Self(code?))
    }

    fn is_light(&self, x: usize, y: usize, margin: usize) -> bool {
        let inside = margin..margin + self.0.width();
        !(inside.contains(&x) && inside.contains(&y))
            || self.0[(x - margin, y - margin)] == Color::Light
    }

    /// Draws the code with two rows of modules to a line. The blocks are the light modules, so that
    /// without colours the code is right on a dark background.
    pub fn draw(&self, coloured: bool) -> String {
        let side = self.0.width() + 2 * TERMINAL_MARGIN;
        let (ink, reset) = if coloured { (INK, RESET) } else { ("", "") };
        let cell = |x, y| match [y, y + 1].map(|y| self.is_light(x, y, TERMINAL_MARGIN)) {
            [true, true] => '█',
            [true, false] => '▀',
            [false, true] => '▄',
            [false, false] => ' ',
        };
        let lines = (0..side).step_by(2).map(|y| {
            let cells: String = (0..side).map(|x| cell(x, y)).collect();
            format!("{ink}{cells}{reset}")
        });
        lines.collect::<Vec<_>>().join("\n")
    }

    fn write_png(&self, file: &File) -> io::Result<()> {
        let side = (self.0.width() + 2 * PICTURE_MARGIN) * PIXELS_PER_MODULE;
        let shade = |pixel: usize| {
            let [x, y] = [pixel % side, pixel / side].map(|at| at / PIXELS_PER_MODULE);
            u8::MAX * u8::from(self.is_light(x, y, PICTURE_MARGIN))
        };
        let pixels = Zeroizing::new((0..side * side).map(shade).collect::<Vec<_>>());
        let side = u32::try_from(side).map_err(io::Error::other)?;
        let mut writer = png::Encoder::new(file, side, side).write_header()?;
        writer.write_image_data(&pixels)?;
        Ok(writer.finish()?)
    }

    fn write_svg(&self, mut file: &File) -> io::Result<()> {
        let picture = Zeroizing::new(self.0.render::<svg::Color>().build());
        file.write_all(picture.as_bytes())
    }
}

/// A value parser for the name of a picture file.
pub fn parse_path(text: &str) -> Result<PathBuf, &'static str> {
    let path = PathBuf::from(text);
    let known = has_extension(&path, "png") || has_extension(&path, "svg");
    known.then_some(path).ok_or("the name must end in .png or .svg")
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension))
}

/// A picture file, which is removed again unless it is kept.
pub struct Picture<'a>(&'a Path);

impl<'a> Picture<'a> {
    /// Writes the picture. It holds the key, so it only ever goes into a new file: never through a
    /// link, and never into a file that someone else may have open.
    pub fn create(path: &'a Path, qr: &Qr) -> Result<Self> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(path);
        let file = file.map_err(|cause| match Error::file("create", path, cause) {
            error if error.kind == Kind::Exists => error.hint("Remove it, or choose another name."),
            error => error,
        })?;
        let picture = Self(path);
        let write = if has_extension(path, "svg") { Qr::write_svg } else { Qr::write_png };
        file.set_permissions(Permissions::from_mode(0o600))
            .and_then(|()| write(qr, &file))
            .and_then(|()| file.sync_all())
            .map_err(|cause| Error::file("write", path, cause))?;
        Ok(picture)
    }

    pub fn keep(self) {
        std::mem::forget(self);
    }
}

impl Drop for Picture<'_> {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.0);
    }
}
