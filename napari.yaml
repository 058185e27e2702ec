name: napari-colorvtv
display_name: ColorVTV
categories: [Image Processing]
contributions:
  commands: []
