// Node 20 has no WebSocket of its own, and only ws can end a half-open one at once, or show a download's progress.
import { WebSocket as NodeSocket } from "ws";

class WatchedSocket extends NodeSocket {
  #stream?: { bytesRead: number };

  constructor(url: string) {
    super(url);
    this.once("upgrade", (response) => {
      this.#stream = response.socket;
    });
  }

  get bytesRead(): number | undefined {
    return this.#stream?.bytesRead;
  }
}

export const Socket = WatchedSocket as unknown as typeof WebSocket;

/** Calls `run` when no promise continuation is left, and before more is read: a tick waits for the microtasks under way. */
export function afterMicrotasks(run: () => void): void {
  queueMicrotask(() => process.nextTick(run));
}
