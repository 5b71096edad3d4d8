//! A NATS client that sends exactly what it is told, which a library would not.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpStream},
    path::Path,
    sync::{Arc, Mutex, mpsc},
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use super::PATIENCE;

#[derive(Debug, Clone)]
pub(crate) struct Message {
    pub headers: String,
    pub payload: Vec<u8>,
}

impl Message {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap()
    }
}

enum Heard {
    Message(Message),
    Error(String),
    Pong,
}

pub(crate) struct RawNats {
    writer: Arc<Mutex<TcpStream>>,
    heard: mpsc::Receiver<Heard>,
    /// Messages that have arrived and not been taken.
    pub inbox: Vec<Message>,
}

fn listen(mut reader: impl BufRead, writer: &Mutex<TcpStream>, heard: &mpsc::Sender<Heard>) -> Option<()> {
    loop {
        let mut line = String::new();
        reader.read_line(&mut line).ok()?;
        let words: Vec<&str> = line.split_whitespace().collect();
        match *words.first()? {
            "PING" => writer.lock().unwrap().write_all(b"PONG\r\n").ok()?,
            "PONG" => heard.send(Heard::Pong).ok()?,
            "-ERR" => heard.send(Heard::Error(line.clone())).ok()?,
            verb @ ("MSG" | "HMSG") => {
                let sizes = if verb == "MSG" { 1 } else { 2 };
                let mut body = vec![0; words.last()?.parse::<usize>().ok()? + 2];
                reader.read_exact(&mut body).ok()?;
                let (headers, payload) = body[..body.len() - 2].split_at(if sizes == 2 {
                    words[words.len() - 2].parse().ok()?
                } else {
                    0
                });
                heard
                    .send(Heard::Message(Message {
                        headers: String::from_utf8_lossy(headers).into(),
                        payload: payload.into(),
                    }))
                    .ok()?;
            }
            _ => {}
        }
    }
}

impl RawNats {
    /// The error is the server's, if it refuses the key.
    pub(crate) fn connect(url: &str, seed_file: &Path) -> Result<Self, String> {
        let stream = TcpStream::connect(url.trim_start_matches("nats://")).unwrap();
        stream.set_nodelay(true).unwrap();
        let (mut reader, mut info) = (BufReader::new(stream.try_clone().unwrap()), String::new());
        reader.by_ref().read_line(&mut info).unwrap();
        let info: Value = serde_json::from_str(&info[5..]).unwrap();
        let key = nkeys::KeyPair::from_seed(&std::fs::read_to_string(seed_file).unwrap()).unwrap();
        let signature =
            BASE64_URL_SAFE_NO_PAD.encode(key.sign(info["nonce"].as_str().unwrap().as_bytes()).unwrap());
        let (writer, (sender, heard)) = (Arc::new(Mutex::new(stream)), mpsc::channel());
        let for_pongs = writer.clone();
        std::thread::spawn(move || listen(reader, &for_pongs, &sender));
        let mut client = Self { writer, heard, inbox: Vec::new() };
        let hello = json!({"nkey": key.public_key(), "sig": signature, "headers": true, "no_responders": true, "verbose": false});
        client.send(format!("CONNECT {hello}\r\n").as_bytes()).map(|()| client)
    }

    /// Sends protocol text, and gives the server's first objection to it.
    pub(crate) fn send(&mut self, bytes: &[u8]) -> Result<(), String> {
        self.writer
            .lock()
            .unwrap()
            .write_all(&[bytes, b"PING\r\n"].concat())
            .map_err(|error| error.to_string())?;
        let mut outcome = Ok(());
        loop {
            match self.heard.recv_timeout(PATIENCE) {
                Ok(Heard::Pong) => return outcome,
                Ok(Heard::Message(message)) => self.inbox.push(message),
                Ok(Heard::Error(error)) => outcome = outcome.and(Err(error)),
                Err(_) => return outcome.and(Err("closed".to_owned())),
            }
        }
    }

    pub(crate) fn subscribe(&mut self, subject: &str) -> Result<(), String> {
        self.send(format!("SUB {subject} {}\r\n", fastrand::u32(..)).as_bytes())
    }

    /// `reply` and `headers` may be empty.
    pub(crate) fn publish(
        &mut self,
        subject: &str,
        reply: &str,
        headers: &[u8],
        payload: &[u8],
    ) -> Result<(), String> {
        let line = match headers.len() {
            0 => format!("PUB {subject} {reply} {}\r\n", payload.len()),
            length => format!("HPUB {subject} {reply} {length} {}\r\n", length + payload.len()),
        };
        self.send(&[line.as_bytes(), headers, payload, b"\r\n"].concat())
    }

    pub(crate) fn next(&mut self) -> Message {
        while self.inbox.is_empty() {
            if let Heard::Message(message) = self.heard.recv_timeout(PATIENCE).unwrap() {
                self.inbox.push(message);
            }
        }
        self.inbox.remove(0)
    }

    /// A plain request, as any stock client would make it.
    pub(crate) fn request(&mut self, buyer: &str, subject: &str, payload: &[u8]) -> Vec<u8> {
        let reply = format!("_INBOX_{buyer}.{}", fastrand::u64(..));
        self.subscribe(&reply).and_then(|()| self.publish(subject, &reply, b"", payload)).unwrap();
        self.next().payload
    }

    pub(crate) fn query(&mut self, buyer: &str, service: &str, query: &Value) -> Value {
        serde_json::from_slice(&self.request(
            buyer,
            &format!("dssp.v1.query.{buyer}.{service}"),
            query.to_string().as_bytes(),
        ))
        .unwrap()
    }
}

impl Drop for RawNats {
    fn drop(&mut self) {
        let _ = self.writer.lock().unwrap().shutdown(Shutdown::Both);
    }
}
