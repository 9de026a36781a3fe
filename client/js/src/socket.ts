export const Socket: typeof WebSocket = globalThis.WebSocket;
