//! What a YubiKey does around its applet: chaining, long replies, a serial number and a version.

use std::{fs, mem, path::Path};

use iso7816::{Status, command::CommandView};
use piv_authenticator::{Authenticator, Client, Options};

/// A card from power-on to its next reset.
pub struct Card<'a, T> {
    pub is_reset: bool,
    applet: Authenticator<T>,
    folder: &'a Path,
    serial: u32,
    chained: Vec<u8>,
    unsent: Vec<u8>,
}

impl<'a, T: Client> Card<'a, T> {
    pub fn new(client: T, folder: &'a Path, serial: u32) -> Self {
        let applet = Authenticator::new(client, Options::default());
        let mut card =
            Self { is_reset: false, applet, folder, serial, chained: vec![], unsent: vec![] };
        let status = card.ask([0, VERIFY, 0, 0x80], &[]);
        card.record_tries(&status);
        card
    }

    fn answer(&mut self, apdu: &[u8]) -> Result<Vec<u8>, Status> {
        let command = CommandView::try_from(apdu).map_err(|_| Status::WrongLength)?;
        let header = [apdu[0] & !CHAINED, apdu[1], apdu[2], apdu[3]];
        self.chained.extend(command.data());
        if apdu[0] & CHAINED != 0 {
            return Ok(vec![]);
        }
        let data = mem::take(&mut self.chained);
        match header[1] {
            GET_RESPONSE => Ok(mem::take(&mut self.unsent)),
            // The last firmware with no metadata, which the applet lacks too.
            GET_VERSION => Ok(vec![5, 2, 7]),
            GET_SERIAL => Ok(self.serial.to_be_bytes().into()),
            // Yubico's clients name the applet by fewer bytes than it accepts.
            SELECT if data == AID[..5] => self.ask(header, &AID),
            VERIFY => {
                let status = self.ask(header, &data);
                if !data.is_empty() {
                    self.record_tries(&status);
                }
                status
            }
            _ => self.ask(header, &data),
        }
    }

    fn ask(&mut self, header: [u8; 4], data: &[u8]) -> Result<Vec<u8>, Status> {
        let mut apdu = header.to_vec();
        if !data.is_empty() {
            let length = u16::try_from(data.len()).map_err(|_| Status::WrongLength)?;
            apdu.extend([&[0][..], &length.to_be_bytes(), data].concat());
        }
        let command = CommandView::try_from(&apdu[..]).map_err(|_| Status::WrongLength)?;
        let mut reply = heapless::Vec::<u8, 8192>::new();
        self.applet.respond(command, reply.as_mut_view()).map(|()| reply.to_vec())
    }

    /// Keeps the applet's count where a test can read it while an agent holds the card.
    fn record_tries(&self, status: &Result<Vec<u8>, Status>) {
        let tries = match status {
            Ok(_) => 3,
            Err(Status::RemainingRetries(tries)) => *tries,
            Err(Status::OperationBlocked) => 0,
            Err(_) => return,
        };
        let draft = self.folder.join("tries.new");
        fs::write(&draft, tries.to_string())
            .and_then(|()| fs::rename(&draft, self.folder.join("tries")))
            .expect("the card's folder is writable");
    }
}

impl<T: Client> vpicc::VSmartCard for Card<'_, T> {
    fn power_off(&mut self) {
        self.is_reset = true;
    }

    fn reset(&mut self) {
        self.is_reset = true;
    }

    fn execute(&mut self, apdu: &[u8]) -> Vec<u8> {
        let mut reply = match self.answer(apdu) {
            Ok(reply) => reply,
            Err(status) => return status.to_u16().to_be_bytes().into(),
        };
        self.unsent = reply.split_off(reply.len().min(256));
        reply.extend(match self.unsent.len() {
            0 => [0x90, 0],
            more => [0x61, u8::try_from(more).unwrap_or(0)],
        });
        reply
    }
}

const AID: [u8; 9] = [0xa0, 0, 0, 3, 8, 0, 0, 0x10, 0];
const CHAINED: u8 = 0x10;
const GET_RESPONSE: u8 = 0xc0;
const GET_SERIAL: u8 = 0xf8;
const GET_VERSION: u8 = 0xfd;
const SELECT: u8 = 0xa4;
const VERIFY: u8 = 0x20;
