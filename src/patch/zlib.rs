//! The original zlib's deflater. Faster forks pick other matches, and so make other bytes.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_uint, c_void};
use std::ptr::null_mut;

use libz_sys as z;
use nix::libc;

use super::{Error, Result, Sink};

/// The arguments of `deflateInit2`.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub level: i32,
    pub method: i32,
    pub window_bits: i32,
    pub memory_level: i32,
    pub strategy: i32,
}

pub struct Deflater {
    /// zlib keeps a pointer back to this, so it stays at one address and is reached only from here.
    stream: *mut z::z_stream,
    output: Vec<u8>,
}

unsafe extern "C" fn allocate(_: *mut c_void, items: c_uint, size: c_uint) -> *mut c_void {
    // SAFETY: calloc takes any sizes, and zlib checks for null.
    unsafe { libc::calloc(items as usize, size as usize) }
}

unsafe extern "C" fn release(_: *mut c_void, address: *mut c_void) {
    // SAFETY: zlib frees only what `allocate` returned, once.
    unsafe { libc::free(address) }
}

impl Deflater {
    pub fn new(settings: Settings) -> Result<Self> {
        let stream = Box::into_raw(Box::new(z::z_stream {
            next_in: null_mut(),
            avail_in: 0,
            total_in: 0,
            next_out: null_mut(),
            avail_out: 0,
            total_out: 0,
            msg: null_mut(),
            state: null_mut(),
            zalloc: allocate,
            zfree: release,
            opaque: null_mut(),
            data_type: 0,
            adler: 0,
            reserved: 0,
        }));
        let deflater = Self {
            stream,
            output: vec![0; 32 << 10],
        };
        // SAFETY: the stream is initialised and ours; zlib validates the settings.
        let status = unsafe {
            z::deflateInit2_(
                stream,
                settings.level,
                settings.method,
                settings.window_bits,
                settings.memory_level,
                settings.strategy,
                z::zlibVersion(),
                size_of::<z::z_stream>() as c_int,
            )
        };
        if status != z::Z_OK {
            return Err(Error::Damaged("zlib refuses its deflate settings"));
        }
        Ok(deflater)
    }

    pub fn add(&mut self, input: &[u8], sink: Sink<'_>) -> Result<()> {
        let mut pieces = input.chunks(c_uint::MAX as usize);
        pieces.try_for_each(|piece| self.run(piece, z::Z_NO_FLUSH, sink))
    }

    pub fn finish(mut self, sink: Sink<'_>) -> Result<()> {
        self.run(&[], z::Z_FINISH, sink)
    }

    fn run(&mut self, mut input: &[u8], flush: c_int, sink: Sink<'_>) -> Result<()> {
        loop {
            // SAFETY: both buffers outlive the call and have the stated lengths; zlib only reads the input.
            let (status, unread, unused) = unsafe {
                (*self.stream).next_in = input.as_ptr().cast_mut();
                (*self.stream).avail_in = input.len() as c_uint;
                (*self.stream).next_out = self.output.as_mut_ptr();
                (*self.stream).avail_out = self.output.len() as c_uint;
                let status = z::deflate(self.stream, flush);
                (
                    status,
                    (*self.stream).avail_in as usize,
                    (*self.stream).avail_out as usize,
                )
            };
            input = &input[input.len() - unread..];
            sink(&self.output[..self.output.len() - unused])?;
            match status {
                z::Z_STREAM_END => return Ok(()),
                z::Z_OK if flush == z::Z_NO_FLUSH && input.is_empty() => return Ok(()),
                z::Z_OK => {}
                _ => return Err(Error::Damaged("zlib cannot deflate a chunk")),
            }
        }
    }
}

impl Drop for Deflater {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `Box::into_raw`, and zlib ignores a stream that never started.
        unsafe {
            z::deflateEnd(self.stream);
            drop(Box::from_raw(self.stream));
        }
    }
}
