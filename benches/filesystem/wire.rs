//! A pair of network devices that pass packets to each other after a delay. Not every kernel has `netem`.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

fn device(name: &str) -> File {
    let file = File::options().read(true).write(true).open("/dev/net/tun").unwrap();
    // SAFETY: zeros are a valid request, and it outlives the call.
    let result = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(into, byte)| *into = byte as _);
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as _;
        libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request)
    };
    assert_eq!(result, 0, "{name}: {}", std::io::Error::last_os_error());
    file
}

fn carry(mut from: File, mut to: File, delay: Duration) {
    let (sender, in_flight) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        let mut packet = vec![0; 1 << 16];
        while let Ok(len) = from.read(&mut packet) {
            sender.send((Instant::now() + delay, packet[..len].to_vec())).unwrap();
        }
    });
    thread::spawn(move || {
        for (due, packet) in in_flight {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            // A device that is down drops it.
            let _ = to.write(&packet);
        }
    });
}

/// They work until they are deleted.
pub fn connect(names: [&str; 2], round_trip: Duration) {
    let [near, far] = names.map(device);
    carry(near.try_clone().unwrap(), far.try_clone().unwrap(), round_trip / 2);
    carry(far, near, round_trip / 2);
}
