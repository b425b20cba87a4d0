//! Separates a password from the code at its end.

use zeroize::Zeroizing;

/// The last digits of `text`: as many as the longest of `lengths` that it ends in, or none.
pub fn tail(text: &[u8], lengths: &[usize]) -> Zeroizing<Vec<u8>> {
    let available = trailing_digits(text).count();
    let length = lengths.iter().filter(|&&length| length <= available).max();
    let code = &text[without_tail(text, length.copied().unwrap_or(0)).len()..];
    let mut digits = Zeroizing::new(Vec::with_capacity(code.len()));
    digits.extend(code.iter().filter(|byte| byte.is_ascii_digit()));
    digits
}

/// `text` up to where its last `digits` digits begin.
pub fn without_tail(text: &[u8], digits: usize) -> &[u8] {
    let start = trailing_digits(text).take(digits).last();
    &text[..start.unwrap_or(text.len())]
}

/// The positions of the digits at the end of `text`, last first, across spaces and hyphens.
fn trailing_digits(text: &[u8]) -> impl Iterator<Item = usize> {
    text.iter()
        .enumerate()
        .rev()
        .filter(|(_, byte)| !b" -".contains(byte))
        .take_while(|(_, byte)| byte.is_ascii_digit())
        .map(|(at, _)| at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_could_be_a_code_is_taken() {
        assert_eq!(*tail(b"hunter22123456", &[6, 20]), b"123456");
        assert_eq!(*tail(b"hunter22123456", &[6, 8, 20]), b"22123456");
        assert_eq!(*tail(b"hunter2123 456", &[6, 8, 20]), b"123456");
        assert_eq!(*tail(b"hunter12345", &[6, 8, 20]), b"");
        assert_eq!(*tail(b"123456hunter", &[6]), b"");
    }

    #[test]
    fn the_password_keeps_its_own_digits_and_hyphens() {
        assert_eq!(without_tail(b"hunter22123456", 6), b"hunter22");
        assert_eq!(without_tail(b"pass-1-123-456", 6), b"pass-1-");
        assert_eq!(without_tail(b"123456", 6), b"");
    }
}
