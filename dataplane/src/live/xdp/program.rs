//! The XDP program that steers an interface's frames to its sockets.
//!
//! libxdp's stock program does not do, for two reasons. It stays on the interface when its process is
//! killed, where this one hangs on a BPF link and goes with the process. And it cannot see the VLAN tag that
//! a veth peer passes beside the frame, which this one asks the driver for and writes back. It is short
//! enough to assemble here, so the build needs no BPF object file.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::sync::OnceLock;
use std::{io, ptr};

use libbpf_sys as bpf;
use libbpf_sys::{
    BPF_ADD, BPF_ALU, BPF_ALU64, BPF_CALL, BPF_DW, BPF_END, BPF_EXIT, BPF_H, BPF_JGT, BPF_JMP, BPF_JMP32,
    BPF_JNE, BPF_LD, BPF_LDX, BPF_MEM, BPF_MOV, BPF_ST, BPF_STX, BPF_TO_BE, BPF_W, BPF_X, bpf_insn,
};
use tracing::debug;

use crate::live::ports::XdpMode;
use crate::live::sys::retry_while_busy;

/// An attached program. Frames on a queue that has no socket are dropped.
pub struct Program {
    sockets: OwnedFd,
    queues: u32,
    _link: OwnedFd,
}

impl Program {
    /// `tag_reader` comes from [`tag_reader`], and needs native mode.
    pub fn attach(interface: u32, queues: u32, mode: XdpMode, tag_reader: Option<i32>) -> io::Result<Self> {
        let name = c"tagline".as_ptr();
        // SAFETY: the name is a C string, and the options may be null.
        let sockets =
            owned(unsafe { bpf::bpf_map_create(bpf::BPF_MAP_TYPE_XSKMAP, name, 4, 4, queues, ptr::null()) })?;
        let code = assemble(sockets.as_raw_fd(), tag_reader);
        let mut options = bpf::bpf_prog_load_opts {
            sz: size_of::<bpf::bpf_prog_load_opts>() as _,
            expected_attach_type: bpf::BPF_XDP,
            ..Default::default()
        };
        if tag_reader.is_some() {
            (options.prog_ifindex, options.prog_flags) = (interface, bpf::BPF_F_XDP_DEV_BOUND_ONLY);
        }
        // The kernel lets only programs under a GPL-compatible licence call its functions, and MIT is one.
        let licence = c"Dual MIT/GPL".as_ptr();
        // SAFETY: the strings end in NUL, the length is the code's, and the options state their own size.
        let program = owned(unsafe {
            bpf::bpf_prog_load(
                bpf::BPF_PROG_TYPE_XDP,
                name,
                licence,
                code.as_ptr(),
                code.len() as _,
                &mut options,
            )
        })?;
        let options = bpf::bpf_link_create_opts {
            sz: size_of::<bpf::bpf_link_create_opts>() as _,
            flags: match mode {
                XdpMode::Native => bpf::XDP_FLAGS_DRV_MODE,
                XdpMode::Generic => bpf::XDP_FLAGS_SKB_MODE,
            },
            ..Default::default()
        };
        let link = retry_while_busy(|| {
            // SAFETY: the options state their own size.
            owned(unsafe {
                bpf::bpf_link_create(program.as_raw_fd(), interface as c_int, bpf::BPF_XDP, &options)
            })
        })?;
        Ok(Self { sockets, queues, _link: link })
    }

    /// Sends a queue's frames to this socket.
    pub fn steer(&self, queue: u32, socket: impl AsFd) -> io::Result<()> {
        let socket = socket.as_fd().as_raw_fd();
        let (key, value) = (ptr::from_ref(&queue).cast(), ptr::from_ref(&socket).cast());
        // SAFETY: the map's keys and values are four bytes, as these are.
        checked(unsafe { bpf::bpf_map_update_elem(self.sockets.as_raw_fd(), key, value, 0) }).map(drop)
    }

    /// Steers no more frames. Detaching would do that too, but most drivers then reset their rings.
    pub fn stop_receiving(&self) {
        for queue in 0..self.queues {
            // SAFETY: the map's keys are four bytes.
            unsafe { bpf::bpf_map_delete_elem(self.sockets.as_raw_fd(), ptr::from_ref(&queue).cast()) };
        }
    }
}

/// The kernel function that reports a stripped VLAN tag. It needs Linux 6.8, built with BTF.
pub fn tag_reader() -> Option<i32> {
    static ID: OnceLock<Option<i32>> = OnceLock::new();
    // SAFETY: the pointer is checked, and freed after its last use.
    *ID.get_or_init(|| unsafe {
        let types = ptr::NonNull::new(bpf::btf__load_vmlinux_btf())?.as_ptr();
        let name = c"bpf_xdp_metadata_rx_vlan_tag".as_ptr();
        let id = bpf::btf__find_by_name_kind(types, name, bpf::BTF_KIND_FUNC);
        bpf::btf__free(types);
        (id > 0).then_some(id)
    })
}

const CONTEXT: u8 = 6;
const STACK: u8 = 10;
/// Offsets in `struct xdp_md`.
const DATA: i16 = 0;
const DATA_END: i16 = 4;
const QUEUE: i16 = 16;

fn step(code: u32, destination: u8, source: u8, off: i16, imm: i32) -> bpf_insn {
    let registers = bpf_insn::new_bitfield_1(destination, source);
    bpf_insn { code: code as u8, _bitfield_align_1: [], _bitfield_1: registers, off, imm }
}

fn assemble(sockets: c_int, tag_reader: Option<i32>) -> Vec<bpf_insn> {
    let copy = |to, from| step(BPF_ALU64 | BPF_MOV | BPF_X, to, from, 0, 0);
    let set = |to, value| step(BPF_ALU64 | BPF_MOV, to, 0, 0, value);
    let add = |to, value| step(BPF_ALU64 | BPF_ADD, to, 0, 0, value);
    let load = |size: u32, to, base, offset| step(BPF_LDX | BPF_MEM | size, to, base, offset, 0);
    let store = |size: u32, base, offset, from| step(BPF_STX | BPF_MEM | size, base, from, offset, 0);
    let call = |helper: u32| step(BPF_JMP | BPF_CALL, 0, 0, 0, helper as i32);
    let exit = step(BPF_JMP | BPF_EXIT, 0, 0, 0, 0);
    let skip_on_error = |steps: usize| step(BPF_JMP32 | BPF_JNE, 0, 0, steps as i16, 0);
    let drop_frame = [set(0, bpf::XDP_DROP as i32), exit];

    // return bpf_redirect_map(sockets, context->rx_queue_index, XDP_DROP);
    let redirect = [
        step(BPF_LD | BPF_DW, 1, bpf::BPF_PSEUDO_MAP_FD as u8, 0, sockets),
        step(0, 0, 0, 0, 0),
        load(BPF_W, 2, CONTEXT, QUEUE),
        set(3, bpf::XDP_DROP as i32),
        call(bpf::BPF_FUNC_redirect_map),
        exit,
    ];
    let mut code = vec![copy(CONTEXT, 1)];
    let Some(tag_reader) = tag_reader else { return [&code[..], &redirect].concat() };

    // Move the addresses four bytes forward, and write the tag from the stack after them.
    let mut write_tag: Vec<_> =
        [0, 4, 8].into_iter().flat_map(|at| [load(BPF_W, 1, 2, at + 4), store(BPF_W, 2, at, 1)]).collect();
    write_tag.extend([load(BPF_H, 1, STACK, -4), store(BPF_H, 2, 12, 1)]);
    write_tag.extend([load(BPF_H, 1, STACK, -2), step(BPF_ALU | BPF_END | BPF_TO_BE, 1, 0, 0, 16)]);
    write_tag.push(store(BPF_H, 2, 14, 1));
    // if (context->data + 16 > context->data_end) return XDP_DROP;
    let mut check =
        vec![load(BPF_W, 2, CONTEXT, DATA), load(BPF_W, 3, CONTEXT, DATA_END), copy(1, 2), add(1, 16)];
    check.push(step(BPF_JMP | BPF_JGT | BPF_X, 1, 3, (write_tag.len() + redirect.len()) as i16, 0));
    // if (bpf_xdp_adjust_head(context, -4)) return XDP_DROP;
    let mut grow = vec![copy(1, CONTEXT), set(2, -4), call(bpf::BPF_FUNC_xdp_adjust_head)];
    grow.push(skip_on_error(check.len() + write_tag.len() + redirect.len()));
    // if (bpf_xdp_metadata_rx_vlan_tag(context, &ether_type, &control)) goto redirect;
    code.extend([step(BPF_ST | BPF_MEM | BPF_W, STACK, 0, -4, 0), copy(2, STACK), add(2, -4)]);
    code.extend([copy(3, STACK), add(3, -2)]);
    code.push(step(BPF_JMP | BPF_CALL, 0, bpf::BPF_PSEUDO_KFUNC_CALL as u8, 0, tag_reader));
    code.push(skip_on_error(grow.len() + check.len() + write_tag.len()));
    [&code[..], &grow, &check, &write_tag, &redirect, &drop_frame].concat()
}

fn checked(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::from_raw_os_error(-result)) } else { Ok(result) }
}

fn owned(result: c_int) -> io::Result<OwnedFd> {
    // SAFETY: callers pass a descriptor that libbpf has just made, which nothing else owns.
    checked(result).map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) })
}

type Printer = unsafe extern "C" fn(level: u32, format: *const c_char, arguments: *mut c_void) -> c_int;

// On every 64-bit Linux a `va_list` is passed as one pointer, though its Rust type differs between them.
unsafe extern "C" {
    fn vsnprintf(buffer: *mut c_char, size: usize, format: *const c_char, arguments: *mut c_void) -> c_int;
    fn libbpf_set_print(printer: Printer) -> Option<Printer>;
    fn libxdp_set_print(printer: Printer) -> Option<Printer>;
}

/// Sends what libbpf and libxdp would print to the debug log.
pub fn capture_library_logs() {
    unsafe extern "C" fn print(_level: u32, format: *const c_char, arguments: *mut c_void) -> c_int {
        let mut line = [0u8; 1024];
        // SAFETY: the library passes a format with its arguments, and the size is the buffer's.
        unsafe { vsnprintf(line.as_mut_ptr().cast(), line.len(), format, arguments) };
        debug!("{}", CStr::from_bytes_until_nul(&line).unwrap_or_default().to_string_lossy().trim_end());
        0
    }
    // SAFETY: `print` has the signature that both libraries expect, and may be called from any thread.
    unsafe {
        libbpf_set_print(print);
        libxdp_set_print(print);
    }
}
