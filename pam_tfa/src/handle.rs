//! The PAM handle, behind safe methods.
#![allow(unsafe_code, reason = "pam-bindings lacks these calls")]

use std::ffi::{CStr, CString, c_char, c_int};

use pam::constants::{
    PAM_ERROR_MSG, PAM_PROMPT_ECHO_OFF, PAM_PROMPT_ECHO_ON, PAM_TEXT_INFO, PamMessageStyle,
    PamResultCode,
};
use pam::conv::Conv;
use pam::items::{AuthTok, Item, Service};
use pam::module::{PamHandle, PamResult};
use pam::secret::SecretBytes;
use subtle::ConstantTimeEq;
use tfad_api::limits;
use zeroize::Zeroizing;

#[link(name = "pam")]
unsafe extern "C" {
    fn pam_getenv(pamh: *mut PamHandle, name: *const c_char) -> *const c_char;
    fn pam_putenv(pamh: *mut PamHandle, name_value: *const c_char) -> c_int;
    fn pam_syslog(pamh: *const PamHandle, priority: c_int, format: *const c_char, ...);
}

// The unwinder, which catches a panic. As libgcc_s, it would be a second library that sshd has to
// load for each login.
#[cfg(target_env = "gnu")]
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle")]
unsafe extern "C" {}

pub struct Handle<'a> {
    pamh: &'a mut PamHandle,
    silent: bool,
}

impl<'a> Handle<'a> {
    pub fn new(pamh: &'a mut PamHandle, silent: bool) -> Self {
        Self { pamh, silent }
    }

    pub fn raw(&mut self) -> &mut PamHandle {
        self.pamh
    }

    /// Whether to hold messages back. sudo always asks for silence, but it can show messages, and
    /// its user needs to hear of a wait.
    pub fn is_silent(&self) -> bool {
        let service = self.item::<Service<'_>>().unwrap_or_default();
        self.silent && !matches!(service.as_str(), "sudo" | "sudo-i")
    }

    pub fn user(&mut self) -> PamResult<String> {
        match self.pamh.get_user(None) {
            Ok(user) => Ok(cut(user)),
            // pam-bindings' status for a name that is not UTF-8. No account has the empty name.
            Err(PamResultCode::PAM_SYSTEM_ERR) => Ok(String::new()),
            Err(status) => Err(status),
        }
    }

    /// A text item; empty when it is not set.
    pub fn item<'s, T>(&'s self) -> PamResult<String>
    where
        T: Item<'s> + std::ops::Deref<Target = &'s CStr>,
    {
        let item = self.pamh.get_item::<T>()?;
        Ok(item.map_or_else(String::new, |text| cut(text.to_string_lossy().into())))
    }

    pub fn password(&self) -> PamResult<Option<SecretBytes>> {
        let password = self.pamh.get_item::<AuthTok<'_>>()?;
        Ok(password.map(|password| password.to_owned_secret()))
    }

    /// Whether an answer is the password that an earlier module has asked for.
    pub fn is_password(&self, answer: &SecretBytes) -> PamResult<bool> {
        Ok(self.password()?.is_some_and(|password| {
            !password.is_empty() && bool::from(password.as_bytes().ct_eq(answer.as_bytes()))
        }))
    }

    pub fn set_password(&mut self, password: &[u8]) -> PamResult<()> {
        let terminated = Zeroizing::new([password, b"\0"].concat());
        // SAFETY: `terminated` ends in NUL and outlives the item, which libpam copies at once.
        let item = unsafe { AuthTok::from_raw(terminated.as_ptr().cast()) };
        self.pamh.set_item_str(item)
    }

    /// A variable of the PAM environment, which is not the process's; empty when it is not set.
    pub fn variable(&mut self, name: &CStr) -> String {
        // SAFETY: the handle is live and `name` ends in NUL.
        let value = unsafe { pam_getenv(self.pamh, name.as_ptr()) };
        if value.is_null() {
            return String::new();
        }
        // SAFETY: libpam keeps this C string until the variable changes, and we copy it first.
        unsafe { CStr::from_ptr(value) }.to_string_lossy().into()
    }

    /// Sets a variable of the PAM environment or, with no value, removes it.
    pub fn set_variable(&mut self, name: &CStr, value: Option<&str>) -> PamResult<()> {
        let mut entry = name.to_bytes().to_vec();
        if let Some(value) = value {
            entry.push(b'=');
            entry.extend(value.as_bytes());
        }
        let entry = CString::new(entry).map_err(|_| PamResultCode::PAM_BUF_ERR)?;
        // SAFETY: the handle is live, and libpam copies the C string.
        match unsafe { pam_putenv(self.pamh, entry.as_ptr()) } {
            0 => Ok(()),
            _ => Err(PamResultCode::PAM_BUF_ERR),
        }
    }

    pub fn ask(&self, prompt: &str, echo: bool) -> PamResult<SecretBytes> {
        let style = if echo { PAM_PROMPT_ECHO_ON } else { PAM_PROMPT_ECHO_OFF };
        // An application's conversation function chooses its own status, and may choose badly.
        self.converse(style, prompt).ok().flatten().ok_or(PamResultCode::PAM_CONV_ERR)
    }

    /// Shows a message. A program that cannot show one still gets its verdict.
    pub fn tell(&self, message: &str, is_error: bool) {
        if !self.is_silent() {
            let style = if is_error { PAM_ERROR_MSG } else { PAM_TEXT_INFO };
            let _ = self.converse(style, message);
        }
    }

    /// Shows what the user must do now. Like a prompt, that is shown in spite of `PAM_SILENT`.
    pub fn instruct(&self, message: &str) {
        let _ = self.converse(PAM_TEXT_INFO, message);
    }

    pub fn log(&self, priority: c_int, message: &str) {
        let Ok(line) = CString::new(message.replace(char::is_control, " ")) else {
            return;
        };
        // SAFETY: the handle is live, and the format takes exactly this one C string.
        unsafe { pam_syslog(self.pamh, priority, c"%s".as_ptr(), line.as_ptr()) }
    }

    fn converse(&self, style: PamMessageStyle, text: &str) -> PamResult<Option<SecretBytes>> {
        let conversation = self.pamh.get_item::<Conv<'_>>()?;
        (conversation.ok_or(PamResultCode::PAM_CONV_ERR)?).send(style, text)
    }
}

/// Cuts a name that is over the limit to one that is just over it, for the daemon to refuse.
fn cut(mut name: String) -> String {
    if let Some((end, _)) = name.char_indices().find(|&(at, _)| at > limits::NAME) {
        name.truncate(end);
    }
    name
}
