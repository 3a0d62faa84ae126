//! The phone's side of `adb sideload`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::thread;
use std::time::Duration;

const PROTOCOL_VERSION: u32 = 0x0100_0000;
const MAX_PAYLOAD: u32 = 256 * 1024;
const OUR_STREAM: u32 = 1;

struct Message {
    command: [u8; 4],
    sender: u32,
    payload: Vec<u8>,
}

fn receive(mut port: &File) -> io::Result<Message> {
    let mut header = [0; 24];
    port.read_exact(&mut header)?;
    let words = header.as_chunks::<4>().0;
    let length = u32::from_le_bytes(words[3]);
    if length > MAX_PAYLOAD {
        return Err(io::Error::other("adb sent an oversized message"));
    }
    let mut payload = vec![0; length as usize];
    port.read_exact(&mut payload)?;
    Ok(Message {
        command: words[0],
        sender: u32::from_le_bytes(words[1]),
        payload,
    })
}

fn send(mut port: &File, command: &[u8; 4], arguments: [u32; 2], payload: &[u8]) -> io::Result<()> {
    let command = u32::from_le_bytes(*command);
    let sum = payload.iter().map(|&byte| u32::from(byte)).sum();
    let ([first, second], length) = (arguments, payload.len() as u32);
    let header = [command, first, second, length, sum, !command].map(u32::to_le_bytes);
    port.write_all(&[header.as_flattened(), payload].concat())
}

/// The package's size and the block size.
fn parse_service(name: &[u8]) -> Option<(u64, u64)> {
    let sizes = str::from_utf8(name).ok()?.strip_prefix("sideload-host:")?;
    let (size, block_size) = sizes.trim_end_matches('\0').split_once(':')?;
    Some((size.parse().ok()?, block_size.parse().ok()?))
}

/// The package, on the other end of the cable.
pub struct Sideload {
    /// Gone once the cable was pulled.
    port: Option<File>,
    their_stream: u32,
    size: u64,
    block_size: u64,
    /// Like AOSP's recovery, this remembers one block only.
    last_block: Option<(u64, Vec<u8>)>,
    transferred: u64,
    cable_limit: Option<u64>,
}

impl Sideload {
    pub fn accept(port: File, cable_limit: Option<u64>) -> io::Result<Self> {
        loop {
            let message = match receive(&port) {
                // A port with nothing plugged in reads as empty.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    thread::sleep(Duration::from_millis(20));
                    continue;
                }
                message => message?,
            };
            match (&message.command, parse_service(&message.payload)) {
                (b"CNXN", _) => {
                    let terms = [PROTOCOL_VERSION, MAX_PAYLOAD];
                    send(&port, b"CNXN", terms, b"sideload::")?;
                }
                (b"OPEN", Some((size, block_size))) => {
                    send(&port, b"OKAY", [OUR_STREAM, message.sender], b"")?;
                    return Ok(Self {
                        port: Some(port),
                        their_stream: message.sender,
                        size,
                        block_size,
                        last_block: None,
                        transferred: 0,
                        cable_limit,
                    });
                }
                (b"OPEN", None) => send(&port, b"CLSE", [0, message.sender], b"")?,
                _ => {}
            }
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn transferred(&self) -> u64 {
        self.transferred
    }

    /// Reads up to `length` bytes; fewer only at the end of the package.
    pub fn read(&mut self, mut offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let end = self.size.min(offset + length);
        let mut data = Vec::new();
        while offset < end {
            let start = offset % self.block_size;
            let count = (self.block_size - start).min(end - offset);
            let block = self.block(offset / self.block_size)?;
            data.extend_from_slice(&block[start as usize..][..count as usize]);
            offset += count;
        }
        Ok(data)
    }

    fn block(&mut self, number: u64) -> io::Result<&[u8]> {
        let block = match self.last_block.take() {
            Some((last, block)) if last == number => block,
            _ => self.fetch(number).inspect_err(|_| self.port = None)?,
        };
        Ok(&self.last_block.insert((number, block)).1)
    }

    fn fetch(&mut self, number: u64) -> io::Result<Vec<u8>> {
        let port = self.port.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        if self.cable_limit.is_some_and(|it| self.transferred >= it) {
            println!("pull");
            loop {
                receive(port)?;
            }
        }
        let streams = [OUR_STREAM, self.their_stream];
        send(port, b"WRTE", streams, format!("{number:08}").as_bytes())?;
        let length = self.block_size.min(self.size - number * self.block_size);
        let mut block = Vec::new();
        while (block.len() as u64) < length {
            let message = receive(port)?;
            match &message.command {
                b"WRTE" => {
                    block.extend(message.payload);
                    send(port, b"OKAY", streams, b"")?;
                }
                b"CLSE" => return Err(io::ErrorKind::ConnectionAborted.into()),
                _ => {}
            }
        }
        self.transferred += length;
        Ok(block)
    }

    /// Lets adb exit. It hears the same word whether or not the install worked.
    pub fn finish(&mut self) {
        let Some(port) = self.port.take() else { return };
        if send(&port, b"WRTE", [OUR_STREAM, self.their_stream], b"DONEDONE").is_ok() {
            while receive(&port).is_ok_and(|message| &message.command != b"CLSE") {}
        }
    }
}
