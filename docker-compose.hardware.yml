# Moves the node of docker-compose.yml to a real radio. Copy .env.example to
# .env, which selects this file and holds its settings.

services:
  radiod:
    devices:
      - ${LARCH_BOARD_SPI:-/dev/spidev0.0}:${LARCH_BOARD_SPI:-/dev/spidev0.0}
      - ${GPIO_DEVICE:-/dev/gpiochip0}:${GPIO_DEVICE:-/dev/gpiochip0}
    group_add:
      - ${SPI_GID:?set SPI_GID in .env to the output of stat -c %g /dev/spidev0.0}
      - ${GPIO_GID:?set GPIO_GID in .env to the output of stat -c %g /dev/gpiochip0}
    environment:
      LARCH_ETHER: ""
      LARCH_BOARD: ${LARCH_BOARD:?set LARCH_BOARD in .env to a board of docs/hardware.md}
      LARCH_REGION:
      LARCH_FREQUENCY:
      LARCH_POWER:
      LARCH_ANTENNA_GAIN:
      LARCH_DUTY:
      LARCH_CODING_RATE:
      LARCH_SYNC_WORD:
      LARCH_BIT_RATE:
      # Empty, these undo the virtual air's fast modem.
      LARCH_SPREADING_FACTOR: ${LARCH_SPREADING_FACTOR:-}
      LARCH_BANDWIDTH: ${LARCH_BANDWIDTH:-}
      LARCH_PREAMBLE: ${LARCH_PREAMBLE:-}
      LARCH_BOARD_CHIP:
      LARCH_BOARD_PINS:
      LARCH_BOARD_SPI:
      LARCH_BOARD_SPI_SPEED:
      LARCH_BOARD_GPIOCHIP:
      LARCH_BOARD_TCXO:
      LARCH_BOARD_DIO2_SWITCH:
      LARCH_BOARD_GAIN:
      LARCH_BOARD_MAX_CHIP_POWER:

  gateway:
    environment:
      LARCH_ETHER: ""

  # Unlike a profile, this also removes those that are running.
  ether: {scale: 0}
  ridge: {scale: 0}
  valley: {scale: 0}
