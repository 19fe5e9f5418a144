//! Stands in for `xdp` in a build without it. Its types have no values, so their methods never run.

use std::os::fd::BorrowedFd;

use super::counters::PortCounters;
use super::error::Error;
use super::interface::Interface;
use super::ports::PortIo;

pub enum XdpPort {}

impl XdpPort {
    pub fn attach(interface: &mut Interface, _is_required: bool) -> Result<Self, Error> {
        let reason = "this build lacks it (build with `--features afxdp`)".into();
        Err(Error::NoAfXdp { interface: interface.name.clone(), reason })
    }

    pub fn io(&self) -> (PortIo, String) {
        match *self {}
    }

    pub fn stop_receiving(&self) {}
}

pub fn bind(_ports: &mut [Option<XdpPort>], workers: usize) -> Result<Vec<Option<Sockets>>, (usize, Error)> {
    Ok((0..workers).map(|_| None).collect())
}

#[derive(Clone, Copy)]
pub struct Sockets(Never);

#[derive(Clone, Copy)]
enum Never {}

pub type Sender<'a> = Sockets;

impl Sockets {
    pub fn len(&self) -> usize {
        match self.0 {}
    }

    pub fn get(&self, _index: usize) -> &[u8] {
        match self.0 {}
    }

    pub fn descriptor(&self, _socket: usize) -> BorrowedFd<'_> {
        match self.0 {}
    }

    pub fn port(&self, _socket: usize) -> usize {
        match self.0 {}
    }

    pub fn receive(&mut self, _socket: usize) -> Option<bool> {
        match self.0 {}
    }

    pub fn split(&mut self) -> (Self, Self) {
        match self.0 {}
    }

    pub fn serves(&self, _port: usize) -> bool {
        match self.0 {}
    }

    pub fn send(&mut self, _port: usize, _frame: &[u8], _input: Option<usize>, _counters: &mut PortCounters) {
    }

    pub fn flush(&mut self, _counters: &mut [PortCounters]) {}

    pub fn count_missed(&mut self, _counters: &mut [PortCounters]) {}

    pub fn waiting(&self) -> impl Iterator<Item = (usize, usize)> {
        std::iter::empty()
    }
}
