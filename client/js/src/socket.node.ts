// Node 20 has no WebSocket of its own, and only ws can end a half-open one at once.
import { WebSocket as NodeSocket } from "ws";

export const Socket = NodeSocket as unknown as typeof WebSocket;
