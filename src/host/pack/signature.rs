//! The whole-file signature that recovery verifies: PKCS #7, kept in the zip's comment.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rsa::pkcs1::DecodeRsaPrivateKey;
use rsa::pkcs8::der::asn1::AnyRef;
use rsa::pkcs8::der::{Decode, Reader, SliceReader, pem};
use rsa::pkcs8::{DecodePrivateKey, DecodePublicKey};
use rsa::traits::PublicKeyParts;
use rsa::{BoxedUint, Pkcs1v15Sign, PrivateKey, PublicKey};
use sha2::Digest;

use crate::device::{Linux, System};
use crate::host::terminal::{progress_bar, remark};
use crate::support::text::shown_path;

const MAX_FILE_SIZE: usize = 1 << 20;
const END_RECORD: &[u8] = b"PK\x05\x06";
const END_RECORD_SIZE: u64 = 22;
const FOOTER_SIZE: usize = 6;

const INTEGER: u8 = 0x02;
const OCTETS: u8 = 0x04;
const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const FIRST_OPTION: u8 = 0xa0;

// Object identifiers, encoded.
const DATA: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x01";
const SIGNED_DATA: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02";
const RSA: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01";
const MD5_WITH_RSA: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x04";
const SHA1_WITH_RSA: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x05";
const SHA256_WITH_RSA: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0b";
const SHA1: &[u8] = b"\x06\x05\x2b\x0e\x03\x02\x1a";
const SHA256: &[u8] = b"\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01";

pub struct Signer {
    key: PrivateKey,
    certificate: Certificate,
}

struct Certificate {
    encoded: Vec<u8>,
    issuer_and_serial: Vec<u8>,
    key: PublicKey,
    /// Recovery hashes a package as the certificate itself was hashed.
    hash: &'static [u8],
}

impl Signer {
    pub fn load(key_path: &Path, certificate_path: &Path) -> Result<Self> {
        let read = |path| (&Linux as &dyn System).read(path, MAX_FILE_SIZE);
        let (key_name, name) = (shown_path(key_path), shown_path(certificate_path));
        let key = private_key(&read(key_path)?).with_context(|| {
            format!("{key_name} is not an RSA private key without a password, as PEM or .pk8")
        })?;
        let certificate = Certificate::parse(&read(certificate_path)?)
            .with_context(|| format!("cannot use the certificate {name}"))?;
        let is_pair = key.to_public_key() == certificate.key;
        ensure!(
            is_pair,
            "{key_name} is not the key of the certificate {name}"
        );
        let is_usual = |exponent: u32| *key.e() == BoxedUint::from(exponent);
        if ![2048, 4096].contains(&key.n().bit_width()) || !(is_usual(3) || is_usual(65537)) {
            remark(
                "warning: recovery loads only keys of 2048 or 4096 bits with exponent 3 or 65537",
            );
        }
        Ok(Self { key, certificate })
    }

    /// Gives a zip that has no comment the signature as its comment.
    pub fn sign(&self, zip: &File) -> Result<()> {
        let size = zip.metadata()?.len();
        // All is signed but the comment and its length.
        let signed_size = size - 2;
        let digest = match self.certificate.hash {
            SHA1 => digest::<sha1::Sha1>(zip, signed_size)?,
            _ => digest::<sha2::Sha256>(zip, signed_size)?,
        };
        let block = self.signature_block(&digest)?;
        let length = u16::try_from(block.len() + FOOTER_SIZE)
            .context("the certificate is too large for a zip's comment")?
            .to_le_bytes();
        let mut record = vec![0; END_RECORD_SIZE as usize - 2];
        zip.read_exact_at(&mut record, size - END_RECORD_SIZE)?;
        // The footer says how far from the end the block starts, and how long the comment is.
        let record = [&record, &length[..], &block, &length, b"\xff\xff", &length].concat();
        if memchr::memmem::rfind(&record, END_RECORD) != Some(0) {
            bail!("the signature holds a zip's end marker by chance, which recovery refuses");
        }
        let written = zip.write_all_at(&record, size - END_RECORD_SIZE);
        written.context("cannot write the signature")
    }

    /// Detached, and without signed attributes: recovery checks the signature against the digest.
    fn signature_block(&self, digest: &[u8]) -> Result<Vec<u8>> {
        let algorithm = |identifier| encode(SEQUENCE, &[identifier, b"\x05\0"]);
        let (hash, version) = (algorithm(self.certificate.hash), encode(INTEGER, &[&[1]]));
        let digest_info = encode(SEQUENCE, &[&hash, &encode(OCTETS, &[digest])]);
        let signature = self
            .key
            .sign(Pkcs1v15Sign::new_unprefixed(), &digest_info)?;
        let signer = [
            &version[..],
            &self.certificate.issuer_and_serial,
            &hash,
            &algorithm(RSA),
            &encode(OCTETS, &[&signature]),
        ];
        let signed_data = [
            &version[..],
            &encode(SET, &[&hash]),
            &encode(SEQUENCE, &[DATA]),
            &encode(FIRST_OPTION, &[&self.certificate.encoded]),
            &encode(SET, &[&encode(SEQUENCE, &signer)]),
        ];
        let content = encode(FIRST_OPTION, &[&encode(SEQUENCE, &signed_data)]);
        Ok(encode(SEQUENCE, &[SIGNED_DATA, &content]))
    }
}

impl Certificate {
    fn parse(saved: &[u8]) -> Result<Self> {
        let encoded = from_pem(saved, "CERTIFICATE").unwrap_or_else(|| saved.to_vec());
        let fields = members(&encoded).and_then(|parts| members(parts.first()?));
        let mut fields = fields.unwrap_or_default();
        fields.retain(|field| field[0] != FIRST_OPTION);
        let [serial, algorithm, issuer, _validity, _subject, key, ..] = fields[..] else {
            bail!("it is not X.509, as PEM or DER");
        };
        let key = PublicKey::from_public_key_der(key).ok();
        let key = key.context("its key is not an RSA key")?;
        let hash = match members(algorithm).unwrap_or_default().first().copied() {
            Some(SHA256_WITH_RSA) => SHA256,
            Some(SHA1_WITH_RSA | MD5_WITH_RSA) => SHA1,
            _ => bail!("recovery loads only certificates made with SHA-256, SHA-1 or MD5"),
        };
        Ok(Self {
            issuer_and_serial: encode(SEQUENCE, &[issuer, serial]),
            encoded,
            key,
            hash,
        })
    }
}

fn private_key(saved: &[u8]) -> Option<PrivateKey> {
    let decoded = from_pem(saved, "PRIVATE KEY").or_else(|| from_pem(saved, "RSA PRIVATE KEY"));
    let encoded = decoded.as_deref().unwrap_or(saved);
    let key = PrivateKey::from_pkcs8_der(encoded).ok();
    key.or_else(|| PrivateKey::from_pkcs1_der(encoded).ok())
}

/// The first block with this label. A file may hold other blocks and text too.
fn from_pem(saved: &[u8], label: &str) -> Option<Vec<u8>> {
    let text = String::from_utf8_lossy(&crate::support::text::clean(saved)).into_owned();
    let block = &text[text.find(&format!("-----BEGIN {label}-----"))?..];
    let end = format!("-----END {label}-----");
    let block = &block[..block.find(&end)? + end.len()];
    let mut decoded = Vec::new();
    let mut decoder = pem::Decoder::new_detect_wrap(block.as_bytes()).ok()?;
    decoder.decode_to_end(&mut decoded).ok()?;
    Some(decoded)
}

/// The members of a DER sequence, each with its tag and length.
fn members(sequence: &[u8]) -> Option<Vec<&[u8]>> {
    let mut reader = SliceReader::new(AnyRef::from_der(sequence).ok()?.value()).ok()?;
    let mut members = Vec::new();
    while !reader.is_finished() {
        members.push(reader.tlv_bytes().ok()?);
    }
    Some(members)
}

/// A DER value.
fn encode(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let digits = (content.len() as u64).to_be_bytes();
    let digits = &digits[(content.len() as u64).leading_zeros() as usize / 8..];
    match content.len() {
        short @ ..0x80 => [&[tag, short as u8], &content[..]].concat(),
        _ => [&[tag, 0x80 | digits.len() as u8], digits, &content].concat(),
    }
}

fn digest<D: Digest>(file: &File, size: u64) -> Result<Vec<u8>> {
    let (mut hasher, mut buffer) = (D::new(), vec![0; 1 << 20]);
    let bar = progress_bar("Signing", size);
    for offset in (0..size).step_by(buffer.len()) {
        let count = (size - offset).min(buffer.len() as u64) as usize;
        file.read_exact_at(&mut buffer[..count], offset)?;
        hasher.update(&buffer[..count]);
        bar.inc(count as u64);
    }
    Ok(hasher.finalize().to_vec())
}
