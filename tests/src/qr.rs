//! Points a camera at a terminal: paints its half-block characters, and has `zbarimg` read them.

use std::process::Command;

use crate::run;

/// Pixels along one side of a module, which is half a character cell.
const SCALE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Theme {
    /// Light text on a dark background.
    Dark,
    Light,
}

pub fn without_colours(screen: &str) -> String {
    let mut parts = screen.split("\x1b[");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |text, part| text + part.split_once('m').map_or(part, |(_, rest)| rest))
}

/// The text of the QR code among `screen`'s lines, which must be [`without_colours`].
pub fn scan(screen: &str, theme: Theme) -> Option<String> {
    let lines: Vec<Vec<char>> = screen
        .lines()
        .filter(|line| line.contains(['█', '▀', '▄']))
        .map(|line| line.chars().collect())
        .collect();
    let margin = 4;
    let width = lines.iter().map(Vec::len).max()? + 2 * margin;
    let height = 2 * lines.len() + 2 * margin;
    let inked = |x: usize, y: usize| {
        let (x, y) = (x.checked_sub(margin)?, y.checked_sub(margin)?);
        let half = if y % 2 == 0 { '▀' } else { '▄' };
        Some(['█', half].contains(lines.get(y / 2)?.get(x)?))
    };

    let mut image = format!("P5 {} {} 255\n", width * SCALE, height * SCALE).into_bytes();
    for y in 0..height * SCALE {
        for x in 0..width * SCALE {
            let ink = inked(x / SCALE, y / SCALE).unwrap_or(false);
            image.push(if ink == (theme == Theme::Dark) { 255 } else { 0 });
        }
    }
    let mut zbarimg = Command::new("zbarimg");
    zbarimg.args(["--quiet", "--raw", "--nodbus", "-Sdisable", "-Sqrcode.enable", "pgm:-"]);
    let scanned = run(zbarimg, image);
    // 4 is zbarimg's status for an image without a code.
    (scanned.status != 4).then(|| scanned.ok().stdout.trim_end().to_owned())
}
