//! The message in the misc partition that recovery and the bootloader share.

use std::path::Path;
use std::time::Duration;

use crate::device::read_back::write_durably;
use crate::device::{Access, File, Result, System};

const SIZE: usize = 2048;
const FIELD: usize = 32;
const COMMAND: u64 = 0;
const STAGE: u64 = 832;
const SECONDS_TO_APPEAR: u32 = 10;

/// Only the field in question is ever written: the bytes around it belong to others.
pub struct BootloaderMessage {
    device: File,
    offset: u64,
}

impl BootloaderMessage {
    pub fn open(system: &dyn System, path: &Path, offset: u64, access: Access) -> Result<Self> {
        // Early in a boot, the node may not have been made yet.
        for _ in (0..SECONDS_TO_APPEAR).take_while(|_| system.kind(path).is_none()) {
            system.sleep(Duration::from_secs(1));
        }
        let device = system.open(path, access)?;
        // This proves that the whole message lies on the device.
        device.read_at(&mut [0; SIZE], offset)?;
        Ok(Self { device, offset })
    }

    pub fn stage(&self) -> Result<Vec<u8>> {
        let mut field = [0; FIELD];
        self.device.read_at(&mut field, self.offset + STAGE)?;
        Ok(field.into_iter().take_while(|&byte| byte != 0).collect())
    }

    /// As in stock, what follows the terminating NUL stays.
    pub fn set_stage(&self, stage: &[u8]) -> Result<()> {
        let kept = &stage[..stage.len().min(FIELD - 1)];
        self.write(STAGE, &[kept, b"\0"].concat())
    }

    pub fn clear_command(&self) -> Result<()> {
        self.write(COMMAND, &[0; FIELD])
    }

    fn write(&self, position: u64, bytes: &[u8]) -> Result<()> {
        write_durably(&self.device, bytes, self.offset + position)
    }
}
