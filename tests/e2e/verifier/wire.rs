//! The protocol between a host and its verifier, written apart from the product's own.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use data_encoding::BASE64;
use openssl::asn1::Asn1Time;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::ssl::{Ssl, SslContext, SslMethod, SslStream};
use openssl::x509::X509;
use serde_json::{Value, json};
use tfa_tests::PATIENCE;

pub struct Wire(pub SslStream<TcpStream>);

/// The TLS settings of a host with this private key, which is DER in base64.
pub fn holding(key: &str) -> SslContext {
    let key = PKey::private_key_from_der(&BASE64.decode(key.as_bytes()).unwrap()).unwrap();
    let mut certificate = X509::builder().unwrap();
    // It has long expired, which must not matter.
    certificate.set_not_before(&Asn1Time::from_unix(0).unwrap()).unwrap();
    certificate.set_not_after(&Asn1Time::from_unix(1).unwrap()).unwrap();
    certificate.set_pubkey(&key).unwrap();
    certificate.sign(&key, MessageDigest::sha256()).unwrap();
    let mut context = SslContext::builder(SslMethod::tls()).unwrap();
    context.set_certificate(&certificate.build()).unwrap();
    context.set_private_key(&key).unwrap();
    context.build()
}

pub fn new_key() -> String {
    BASE64.encode(&PKey::ec_gen("P-256").unwrap().private_key_to_der().unwrap())
}

pub fn hello(name: &str) -> Value {
    json!({ "protocols": [1], "version": "9.9", "name": name, "verifier_key": "", "token": null })
}

impl Wire {
    pub fn connect(address: &str, context: &SslContext) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(Ssl::new(context).unwrap().connect(stream).unwrap())
    }

    /// Sends a message, and returns the next that is no notice. `Null`: the verifier has hung up.
    pub fn ask(&mut self, message: &Value) -> Value {
        self.exchange(message).unwrap_or_default()
    }

    fn exchange(&mut self, message: &Value) -> io::Result<Value> {
        let text = message.to_string();
        self.0.write_all(&[&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat())?;
        loop {
            let mut length = [0; 4];
            self.0.read_exact(&mut length)?;
            let mut bytes = vec![0; u32::from_be_bytes(length) as usize];
            self.0.read_exact(&mut bytes)?;
            let reply: Value = serde_json::from_slice(&bytes)?;
            if reply != "working" && reply.get("terms").is_none() {
                return Ok(reply);
            }
        }
    }
}
