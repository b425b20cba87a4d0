//! Words for the commands that messages suggest, which the reader may paste into a shell.

/// An account, as tfactl takes it.
pub fn as_arguments(user: &str, is_virtual: bool) -> String {
    let flag = if is_virtual { " --virtual" } else { "" };
    format!("{}{flag}", shell_word(user))
}

/// Quotes `text`, if a shell would not take it as one word.
pub fn shell_word(text: &str) -> String {
    let plain = |c: char| c.is_alphanumeric() || "_-.@/:+,".contains(c);
    if !text.is_empty() && text.chars().all(plain) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
