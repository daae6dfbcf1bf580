/* A Modbus device on libmodbus: "tcp PORT" on loopback, or "rtu DEVICE" as unit 7.
 * Input register 0 is ten times holding register 0, so a loop can be closed around it. */
#include <errno.h>
#include <modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    int tcp = strcmp(argv[1], "tcp") == 0;
    modbus_t *link = tcp ? modbus_new_tcp("127.0.0.1", atoi(argv[2]))
                         : modbus_new_rtu(argv[2], 115200, 'N', 8, 1);
    modbus_mapping_t *map = modbus_mapping_new(16, 16, 16, 16);
    map->tab_registers[0] = 40;
    map->tab_input_bits[3] = 1;
    map->tab_input_registers[2] = 0x47F1; /* 123456.0 */
    map->tab_input_registers[3] = 0x2000;
    modbus_set_slave(link, 7);

    int listener = tcp ? modbus_tcp_listen(link, 1) : modbus_connect(link);
    if (listener < 0) return 1;
    puts("ready");
    fflush(stdout);
    for (;;) {
        uint8_t request[MODBUS_MAX_ADU_LENGTH];
        int length;
        if (tcp && modbus_tcp_accept(link, &listener) < 0) return 1;
        while ((length = modbus_receive(link, request)) >= 0 || errno == EMBBADCRC) {
            map->tab_input_registers[0] = 10 * map->tab_registers[0];
            if (length > 0) modbus_reply(link, request, length, map);
        }
        if (!tcp) return 1;
        modbus_close(link);
    }
}
