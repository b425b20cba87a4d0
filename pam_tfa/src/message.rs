//! What the module itself tells a user. A test finds each text in the manual.

pub const NOT_COMPLETED: &str =
    "This login could not be completed. A key or recovery codes that it has shown do not count.";
pub const PIN_IS_PASSWORD: &str = "That is your password, so it was not tried as the PIN.";
