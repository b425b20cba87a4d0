//! An SMTP session under one deadline, in lettre's commands and replies.
//!
//! lettre's own connection limits each read but not their sum, buffers a line of any length, and
//! takes what came before STARTTLS as if it had come after.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use lettre::Message;
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::commands::{Auth, Data, Ehlo, Mail, Quit, Rcpt, Starttls};
use lettre::transport::smtp::extension::{ClientId, Extension, MailParameter, ServerInfo};
use lettre::transport::smtp::response::{Code, Response, Severity};
use native_tls::{HandshakeError, TlsConnector};

const LARGEST_REPLY: u64 = 64 << 10;
/// The most challenges that a server may send. LOGIN has two: the user and the password.
const MOST_CHALLENGES: usize = 2;

/// Why an SMTP session failed. No variant holds the server's own words, which may quote the mail.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("refused with code {0}")]
    Refused(Code),
    #[error("it hung up or does not speak SMTP; check `port` and `tls`")]
    Garbled,
    #[error("its reply is larger than 64 KiB")]
    TooLarge,
    #[error("it does not offer {0}")]
    NotOffered(&'static str),
    #[error(transparent)]
    Tls(#[from] native_tls::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub struct Session(BufReader<Box<dyn Stream>>);

impl Session {
    /// Connects to the server. Only the name look-up can outlast the deadline.
    pub fn connect(server: (&str, u16), deadline: Instant) -> Result<Self, Error> {
        let mut addresses = server.to_socket_addrs()?;
        let mut failure = io::Error::other("its name has no address");
        while let Some(address) = addresses.next() {
            // An address that drops packets must leave time for the others.
            let share = time_left(deadline)? / (addresses.len() as u32 + 1);
            match TcpStream::connect_timeout(&address, share) {
                Ok(socket) => return Ok(Self::over(Timed { socket, deadline })),
                Err(cause) => failure = cause,
            }
        }
        Err(failure.into())
    }

    fn over(stream: impl Stream + 'static) -> Self {
        Self(BufReader::new(Box::new(stream)))
    }

    /// Starts TLS. It drops whatever was read ahead, which anyone on the way could have written.
    pub fn encrypt(self, tls: &TlsConnector, host: &str) -> Result<Self, Error> {
        match tls.connect(host, self.0.into_inner()) {
            Ok(stream) => Ok(Self::over(stream)),
            Err(HandshakeError::Failure(cause)) => Err(cause.into()),
            Err(HandshakeError::WouldBlock(_)) => Err(Error::Io(io::ErrorKind::TimedOut.into())),
        }
    }

    pub fn await_greeting(&mut self) -> Result<(), Error> {
        completed(self.reply()?).map(drop)
    }

    pub fn hello(&mut self, name: &str) -> Result<ServerInfo, Error> {
        let reply = completed(self.command(Ehlo::new(ClientId::Domain(name.into())))?)?;
        ServerInfo::from_response(&reply).map_err(|_| Error::Garbled)
    }

    pub fn ask_for_tls(&mut self, offers: &ServerInfo) -> Result<(), Error> {
        if !offers.supports_feature(Extension::StartTls) {
            return Err(Error::NotOffered("STARTTLS"));
        }
        completed(self.command(Starttls)?).map(drop)
    }

    pub fn log_in(&mut self, offers: &ServerInfo, credentials: &Credentials) -> Result<(), Error> {
        let mechanism = offers
            .get_auth_mechanism(DEFAULT_MECHANISMS)
            .ok_or(Error::NotOffered("a login by PLAIN or LOGIN"))?;
        let auth = Auth::new(mechanism, credentials.clone(), None);
        let mut reply = self.command(auth.map_err(|_| Error::Garbled)?)?;
        for _ in 0..MOST_CHALLENGES {
            if reply.has_code(334) {
                let auth = Auth::new_from_response(mechanism, credentials.clone(), &reply);
                reply = self.command(auth.map_err(|_| Error::Garbled)?)?;
            }
        }
        completed(reply).map(drop)
    }

    pub fn send(&mut self, message: &Message) -> Result<(), Error> {
        let envelope = message.envelope();
        let text = String::from_utf8_lossy(&message.formatted()).into_owned();
        // All but the addresses is encoded as ASCII.
        let options = Vec::from_iter((!text.is_ascii()).then_some(MailParameter::SmtpUtfEight));
        completed(self.command(Mail::new(envelope.from().cloned(), options))?)?;
        for to in envelope.to() {
            completed(self.command(Rcpt::new(to.clone(), Vec::new()))?)?;
        }
        match self.command(Data)? {
            reply if reply.has_code(354) => {}
            reply => return Err(Error::Refused(reply.code())),
        }
        // A dot on a line of its own ends the mail, so one that starts a line is doubled.
        completed(self.command(text.replace("\n.", "\n..") + "\r\n.\r\n")?).map(drop)
    }

    pub fn quit(mut self) {
        let _ = self.command(Quit);
    }

    fn command(&mut self, command: impl Display) -> Result<Response, Error> {
        self.0.get_mut().write_all(command.to_string().as_bytes())?;
        self.reply()
    }

    fn reply(&mut self) -> Result<Response, Error> {
        let mut input = (&mut self.0).take(LARGEST_REPLY);
        let mut reply = Vec::new();
        loop {
            let line = reply.len();
            input.read_until(b'\n', &mut reply)?;
            if input.limit() == 0 {
                return Err(Error::TooLarge);
            }
            // Every line but the last has a hyphen after its code.
            if reply.get(line + 3) != Some(&b'-') {
                return (String::from_utf8_lossy(&reply).parse()).map_err(|_| Error::Garbled);
            }
        }
    }
}

fn completed(reply: Response) -> Result<Response, Error> {
    match reply.code() {
        code if code.severity == Severity::PositiveCompletion => Ok(reply),
        code => Err(Error::Refused(code)),
    }
}

struct Timed {
    socket: TcpStream,
    deadline: Instant,
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::TimedOut.into())
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(Some(time_left(self.deadline)?))?;
        self.socket.read(buffer)
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.set_write_timeout(Some(time_left(self.deadline)?))?;
        self.socket.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
