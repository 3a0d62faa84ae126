# shellcheck shell=bash
# One boot of the emulator, with adb on its cable. scripts/emulator runs this in namespaces of its own:
#
#   sideload.sh GUEST KERNEL WORK DISKS PACKAGE [PERCENT]
#
# WORK holds the initrd. The power is cut when the progress bar reaches PERCENT.
# The outcome goes to WORK/outcome: "status N", "reboot", "cut" or "failed".
set -euo pipefail
guest=$1 kernel=$2 work=$3 disks=$4 package=$5 cut_percent=${6-}

# Outside the range in which adb looks for emulators by itself.
CABLE_PORT=7555
BOOT_SECONDS=180

# adb gets a loopback of its own, no USB devices, and none of the user's keys or settings.
isolate_adb() {
  ip link set lo up
  [[ ! -d /dev/bus/usb ]] || mount -t tmpfs none /dev/bus/usb
  mkdir -p "$work/adb"
  adb=(env -i "HOME=$work/adb" "TMPDIR=$work/adb" "$(command -v adb)")
}

start_adb() {
  "${adb[@]}" nodaemon server &>"$work/adb/server.log" &
  adb_server=$!
  disown
}

plug_in() {
  local phone=127.0.0.1:$CABLE_PORT
  # A client that finds no server starts one, and that one we could not stop.
  until (: <>/dev/tcp/127.0.0.1/5037) 2>/dev/null; do sleep 0.1; done
  "${adb[@]}" connect "$phone" && "${adb[@]}" -s "$phone" wait-for-sideload && "${adb[@]}" -s "$phone" sideload "$package"
}

# QEMU reads a single comma as the end of a value.
quoted() { echo "${1//,/,,}"; }

start_qemu() {
  local image name options=(
    -accel tcg -smp 2 -m 1024 -nodefaults -display none -no-reboot -kernel "$kernel" -initrd "$work/initrd"
    -chardev "file,id=console,append=on,path=$(quoted "$disks/console.log")" -serial chardev:console
    -chardev "file,id=log,append=on,path=$(quoted "$disks/recovery.log")"
    -chardev "file,id=events,path=/dev/stdout"
    -chardev "socket,id=adb,host=127.0.0.1,port=$CABLE_PORT,server=on,wait=off,nodelay=on"
    -device virtio-serial-pci
  )
  for name in log events adb; do
    options+=(-device "virtserialport,chardev=$name,name=$name")
  done
  for image in "$disks"/*.img; do
    name=$(basename "$image" .img)
    options+=(-drive "if=none,id=disk-$name,format=raw,discard=unmap,file=$(quoted "$image")")
    options+=(-device "virtio-blk-pci,drive=disk-$name,serial=$name,num-queues=1")
  done
  local settings='quiet panic=-1 cryptomgr.notests'
  case $guest in
    arm64) options=(qemu-system-aarch64 -M virt -cpu cortex-a53 -append "console=ttyAMA0 $settings" "${options[@]}") ;;
    amd64) options=(qemu-system-x86_64 -append "console=ttyS0 no_timer_check $settings" "${options[@]}") ;;
  esac
  exec {events}< <(exec "${options[@]}" </dev/null)
  qemu=$!
}

# On a terminal the bar stays on the last line. Elsewhere each tenth gets a line.
draw_bar() {
  local filled
  printf -v filled '%*s' $((percent * 40 / 100)) ''
  printf '[%-40s] %3d%%%s' "${filled// /#}" "$percent" "$1"
}

show_progress() {
  local before=$percent
  percent=$1
  if [[ -t 1 ]]; then
    draw_bar $'\r'
  elif ((percent / 10 > before / 10)); then
    draw_bar $'\n'
  fi
}

show() {
  [[ ! -t 1 ]] || printf '\e[K'
  printf '%s\n' "$1"
  [[ ! -t 1 || $percent == 0 ]] || draw_bar $'\r'
}

show_wire() {
  show "$(awk '{ printf "Sent %.0f bytes, %.2f times the package.", $2, $2 / $1 }' <<<"$1")"
}

follow_events() {
  local line text patience=(-t "$BOOT_SECONDS")
  while IFS= read -r "${patience[@]}" -u "$events" line; do
    text=${line#* }
    case $line in
      ready)
        patience=()
        plug_in &>"$work/adb/client.log" &
        ;;
      print\ * | output\ *) show "$text" ;;
      progress\ *)
        show_progress "$text"
        [[ $cut_percent ]] && ((percent >= cut_percent)) && outcome="cut" && return
        ;;
      pull) show "Pulling the cable." && kill -KILL "$adb_server" ;;
      wire\ *) show_wire "$text" ;;
      status\ *) outcome=$line && show "The updater ended with status $text." ;;
      failed\ *) outcome=failed && show "$text" ;;
      off) outcome=${outcome:-failed} ;;
    esac
  done
}

outcome='' percent=0
touch "$disks/console.log"
console_start=$(($(stat -c %s "$disks/console.log") + 1))
isolate_adb
start_adb
start_qemu
follow_events
kill -KILL "$qemu" 2>/dev/null || true
wait "$qemu" 2>/dev/null || true
[[ ! -t 1 || $percent == 0 ]] || echo
if [[ ! $outcome ]] && grep -qa 'reboot: Restarting system' < <(tail -c "+$console_start" "$disks/console.log"); then
  outcome=reboot
fi
echo "${outcome:-failed}" >"$work/outcome"
