//! A lab on a real terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Child;
use std::sync::mpsc::{Receiver, channel};

use nix::pty::openpty;
use tagline_testkit::netns::{PATIENCE, eventually};

use crate::machine::Machine;

struct Terminal {
    keys: File,
    output: Receiver<String>,
    unread: String,
    session: Child,
}

impl Terminal {
    /// Runs a line for `sh` as a session that has a terminal.
    fn start(machine: &Machine, line: &str) -> Self {
        let pair = openpty(None, None).unwrap();
        let mut command = machine.command(r#"exec setsid --ctty --wait sh -c "$LINE""#);
        let end = || pair.slave.try_clone().unwrap();
        command.env("LINE", line).env("SHELL", "/bin/sh").stdin(end()).stdout(end()).stderr(end());
        let session = machine.namespace.enter(|| command.spawn()).unwrap();
        let (keys, (sender, output)) = (File::from(pair.master), channel());
        let (mut screen, mut bytes) = (keys.try_clone().unwrap(), [0; 4096]);
        std::thread::spawn(move || {
            while let Ok(length @ 1..) = screen.read(&mut bytes) {
                let _ = sender.send(String::from_utf8_lossy(&bytes[..length]).into_owned());
            }
        });
        Self { keys, output, unread: String::new(), session }
    }

    /// Waits for a phrase, then types.
    #[track_caller]
    fn answer(&mut self, phrase: &str, keys: &str) {
        while !self.unread.contains(phrase) {
            let more = self.output.recv_timeout(PATIENCE);
            self.unread += &more.unwrap_or_else(|_| panic!("no `{phrase}` in:\n{}", self.unread));
        }
        self.unread = self.unread.split_once(phrase).unwrap().1.into();
        self.keys.write_all(keys.as_bytes()).unwrap();
    }

    fn status(&mut self) -> Option<i32> {
        eventually(|| self.session.try_wait().unwrap()).expect("the session ends").code()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.session.kill();
        let _ = self.session.wait();
    }
}

const CTRL_C: &str = "\x03";

#[test]
fn ctrl_c_ends_a_command_and_its_lab() {
    let Some(machine) = Machine::new() else { return };
    let mut terminal = Terminal::start(&machine, "exec $LAB -- sh -c 'echo ready; exec sleep 1000'");
    terminal.answer("ready", CTRL_C);
    terminal.answer("query \"bypassed\": 0 packets", "");
    assert_eq!(terminal.status(), Some(130));
}

#[test]
fn the_shell_outlives_ctrl_c_and_gives_the_terminal_back() {
    let Some(machine) = Machine::new() else { return };
    let mut terminal = Terminal::start(&machine, "$LAB; echo status $?; read word; echo got $word");
    terminal.answer("tagline lab exec client ping server", "tagline lab exec client ping server\n");
    terminal.answer("bytes from server", CTRL_C);
    terminal.answer("packets transmitted", "kill -HUP 1\n");
    terminal.answer("reloaded", "exit 4\n");
    terminal.answer("status 4", "more\n");
    terminal.answer("got more", "");
    assert_eq!(terminal.status(), Some(0));
}
