//! An SMTP session under one deadline, in lettre's commands and replies.
//!
//! lettre's own connection limits each read but not their sum, buffers a line of any length, and
//! takes what came before STARTTLS as if it had come after.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use lettre::Message;
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::commands::{Auth, Data, Ehlo, Mail, Quit, Rcpt, Starttls};
use lettre::transport::smtp::extension::{ClientId, MailParameter};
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

pub struct Session {
    stream: BufReader<Box<dyn Stream>>,
    own_address: IpAddr,
    /// The lines of the last reply to EHLO, in upper case, since a server may use either.
    offers: Vec<String>,
}

impl Session {
    /// Connects to the server. Only the name look-up can outlast the deadline.
    pub fn connect(server: (&str, u16), deadline: Instant) -> Result<Self, Error> {
        let mut addresses = server.to_socket_addrs()?;
        let mut failure = io::Error::other("its name has no address");
        while let Some(address) = addresses.next() {
            // An address that drops packets must leave time for the others.
            let share = time_left(deadline)? / (addresses.len() as u32 + 1);
            match TcpStream::connect_timeout(&address, share) {
                Ok(socket) => {
                    let own_address = socket.local_addr()?.ip();
                    return Ok(Self::over(Timed { socket, deadline }, own_address));
                }
                Err(cause) => failure = cause,
            }
        }
        Err(failure.into())
    }

    fn over(stream: impl Stream + 'static, own_address: IpAddr) -> Self {
        Self { stream: BufReader::new(Box::new(stream)), own_address, offers: Vec::new() }
    }

    /// Starts TLS. It drops whatever was read ahead, which anyone on the way could have written.
    pub fn encrypt(self, tls: &TlsConnector, host: &str) -> Result<Self, Error> {
        match tls.connect(host, self.stream.into_inner()) {
            Ok(stream) => Ok(Self::over(stream, self.own_address)),
            Err(HandshakeError::Failure(cause)) => Err(cause.into()),
            Err(HandshakeError::WouldBlock(_)) => Err(Error::Io(io::ErrorKind::TimedOut.into())),
        }
    }

    pub fn await_greeting(&mut self) -> Result<(), Error> {
        completed(self.reply()?).map(drop)
    }

    /// A host whose name has no domain gives its address instead (RFC 5321, 4.1.4).
    pub fn hello(&mut self, name: &str) -> Result<(), Error> {
        let client = match self.own_address {
            _ if is_fully_qualified(name) => ClientId::Domain(name.into()),
            IpAddr::V4(address) => ClientId::Ipv4(address),
            IpAddr::V6(address) => ClientId::Ipv6(address),
        };
        let reply = completed(self.command(Ehlo::new(client))?)?;
        self.offers = reply.message().skip(1).map(str::to_ascii_uppercase).collect();
        Ok(())
    }

    /// The parameters of an extension, if the server offers it. Old servers write `AUTH=LOGIN`.
    fn offer(&self, keyword: &str) -> Option<Vec<&str>> {
        self.offers.iter().find_map(|line| {
            let mut words = line.split([' ', '=']);
            (words.next() == Some(keyword)).then(|| words.collect())
        })
    }

    pub fn ask_for_tls(&mut self) -> Result<(), Error> {
        self.offer("STARTTLS").ok_or(Error::NotOffered("STARTTLS"))?;
        completed(self.command(Starttls)?).map(drop)
    }

    pub fn log_in(&mut self, credentials: &Credentials) -> Result<(), Error> {
        let offered = self.offer("AUTH").unwrap_or_default();
        let mechanism = DEFAULT_MECHANISMS.iter().find(|it| offered.contains(&&*it.to_string()));
        let mechanism = *mechanism.ok_or(Error::NotOffered("a login by PLAIN or LOGIN"))?;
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
        if !options.is_empty() && self.offer("SMTPUTF8").is_none() {
            return Err(Error::NotOffered(
                "SMTPUTF8, which an address with non-ASCII letters needs",
            ));
        }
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
        self.stream.get_mut().write_all(command.to_string().as_bytes())?;
        self.reply()
    }

    fn reply(&mut self) -> Result<Response, Error> {
        let mut input = (&mut self.stream).take(LARGEST_REPLY);
        let mut reply = String::new();
        loop {
            let mut line = Vec::new();
            input.read_until(b'\n', &mut line)?;
            if input.limit() == 0 {
                return Err(Error::TooLarge);
            }
            if !line.ends_with(b"\n") {
                return Err(Error::Garbled);
            }
            // A code may stand alone on its line, but lettre wants a space after it.
            reply += &format!("{:4}\r\n", String::from_utf8_lossy(line.trim_ascii_end()));
            // Every line but the last has a hyphen after its code.
            if line.get(3) != Some(&b'-') {
                return reply.parse().map_err(|_| Error::Garbled);
            }
        }
    }
}

fn is_fully_qualified(name: &str) -> bool {
    let is_label =
        |it: &str| !it.is_empty() && it.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
    name.contains('.') && name.split('.').all(is_label)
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
